"""Mesh files, one module a format."""

__all__: list[str] = []
