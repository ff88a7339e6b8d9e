"""Reading a result: its values anywhere, and paths through it."""
