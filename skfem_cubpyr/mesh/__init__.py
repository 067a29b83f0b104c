"""The mesh: topology, geometry, refinement, extrusion, point location and its files."""

__all__: list[str] = []
