"""The surrogate û, a rough fit of the solution: its features, its spline basis, and its evaluation."""
