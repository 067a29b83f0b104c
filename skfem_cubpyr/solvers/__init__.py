"""Heat and wave solvers, linear solvers, adaptivity and distributed runs."""

__all__: list[str] = []
