"""Heat and wave: their data, forms, solutions and adaptivity."""

__all__: list[str] = []
