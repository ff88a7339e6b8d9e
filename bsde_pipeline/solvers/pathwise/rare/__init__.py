"""The search for value on paths that are too rare for a plain sample, which then looks certain and is wrong."""
