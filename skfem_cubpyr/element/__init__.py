"""Lagrange and orthonormal elements."""
