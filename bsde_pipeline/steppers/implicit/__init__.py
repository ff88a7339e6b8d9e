"""Finite differences in space and an L-stable implicit scheme in time, on a mesh that adapts to the solution."""
