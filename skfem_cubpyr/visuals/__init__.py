"""Matplotlib pictures of a plane through the domain, at chosen times."""

from .planes import plot_mesh, plot_solution

__all__ = ["plot_mesh", "plot_solution"]
