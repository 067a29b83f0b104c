"""Mesh files: our own format, MFEM's and Gmsh's."""

__all__: list[str] = []
