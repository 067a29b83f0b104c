"""The heat equation."""
