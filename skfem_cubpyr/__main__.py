"""Print the size, the cells and the names of a mesh file."""

import argparse
import sys
import warnings
from io import TextIOWrapper
from typing import cast

from .io.describing import describe_mesh

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m skfem_cubpyr", description=__doc__)
    parser.add_argument("file", help="a 2D or 3D mesh")
    parser.add_argument("--name", help="one of the several meshes in a MED file")
    arguments = parser.parse_args()
    with warnings.catch_warnings(record=True) as caught:
        try:
            text = describe_mesh(arguments.file, arguments.name)
        except (ValueError, OSError, ImportError) as error:
            sys.exit(str(error))
    cast(TextIOWrapper, sys.stdout).reconfigure(errors="backslashreplace")
    print(text)
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
