"""Formulas, from text to NumPy calls."""
