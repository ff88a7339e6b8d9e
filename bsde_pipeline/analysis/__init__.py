"""What probing a problem finds: structure, kinks, breaks in time, and where paths go."""
