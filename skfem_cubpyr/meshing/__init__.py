"""Build and refine meshes: arrays in, arrays out."""

__all__: list[str] = []
