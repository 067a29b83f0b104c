"""The heat equation."""

__all__: list[str] = []
