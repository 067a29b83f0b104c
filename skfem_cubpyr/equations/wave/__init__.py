"""The wave equation."""
