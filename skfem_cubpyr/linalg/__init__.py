"""Linear solvers, which know no equation."""

__all__: list[str] = []
