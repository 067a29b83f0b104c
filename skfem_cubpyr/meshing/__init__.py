"""Build and refine meshes: arrays in, arrays out."""
