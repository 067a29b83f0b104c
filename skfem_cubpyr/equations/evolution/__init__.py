"""Users' own equations."""

__all__: list[str] = []
