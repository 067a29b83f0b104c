"""Read the bulk data of Nastran, in small, large or free fields."""

from .model import read

__all__ = ["read"]
