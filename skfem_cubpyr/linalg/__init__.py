"""Linear solvers, which know no equation."""
