"""An infinite horizon: the finite one that stands in for it, and what that leaves out."""
