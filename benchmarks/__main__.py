"""Run the benchmarks, each case in a process of its own, and print Markdown tables."""

import argparse
import contextlib
import importlib
import io
import os
import platform

from . import common

NAMES = (
    "assembly",
    "scaling",
    "solvers",
    "adaptivity",
    "heat_sink",
    "laser",
    "melt_pool",
    "powder",
    "accuracy",
    "sources",
    "hatch",
    "waves",
    "systems",
    "evolution",
    "curved",
    "files",
    "interfaces",
    "clusters",
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; the default is all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to check results only")
args = parser.parse_args()
if set(args.names) - set(NAMES):
    parser.error(f"the benchmarks are {', '.join(NAMES)}")
common.only_checking = args.quick
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in args.names or NAMES:
    benchmark = importlib.import_module(f"benchmarks.{name}")
    if not args.quick:
        with contextlib.redirect_stdout(io.StringIO()):
            benchmark.main(True)  # which compiles the kernels
    benchmark.main(args.quick)
