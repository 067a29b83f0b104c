"""The wave equation."""

__all__: list[str] = []
