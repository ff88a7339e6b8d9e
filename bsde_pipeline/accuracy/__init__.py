"""From ladders of results to an error bar, and from a bar to the next mesh. It knows no method."""
