"""The four cells, their faces, lattices and subdivision tables."""

__all__: list[str] = []
