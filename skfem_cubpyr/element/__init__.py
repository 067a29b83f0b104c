"""Lagrange and orthonormal elements."""

__all__: list[str] = []
