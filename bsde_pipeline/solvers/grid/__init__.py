"""The solver on a grid: its schemes, one backward step, and the loops over steps and passes."""
