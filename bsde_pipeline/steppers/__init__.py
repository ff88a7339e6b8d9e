"""The methods for one backward step on a grid, each with its own first mesh, cost and axes of error."""
