"""Multi-type trees, for systems and jumps."""
