"""Read the input files of Abaqus and CalculiX.

meshio's reader puts sets on the wrong cells, and knows no parts, instances or surfaces.
"""

from .model import read

__all__ = ["read"]
