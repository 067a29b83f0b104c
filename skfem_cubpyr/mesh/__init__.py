"""The mesh class that users hold."""

__all__: list[str] = []
