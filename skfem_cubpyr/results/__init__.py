"""Solutions, their archive, and series."""

__all__: list[str] = []
