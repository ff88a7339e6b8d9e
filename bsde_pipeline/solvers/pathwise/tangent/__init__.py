"""The problem linearised at a surrogate: paths of that linear problem, and the remainder that it leaves out."""
