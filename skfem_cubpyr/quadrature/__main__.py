"""The command that searches for a symmetric quadrature rule."""

import argparse
import sys
import time
from pathlib import Path

from .._runtime.progress import progress
from .._runtime.support import need
from .._runtime.writing import replacing
from ..reference.refdoms import REFDOMS
from .orbits import count_decompositions
from .search import Search
from .symmetric import SymmetricRule, from_json, size, symmetric_rule, to_json

_HIGHEST = 20  # setting up the equations alone takes minutes beyond this
_CELLS = {ref.key: ref for ref in REFDOMS.values()}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m skfem_cubpyr.quadrature", description=__doc__)
    add = parser.add_argument
    add("cell", choices=_CELLS)
    add("degree", type=int, help=f"the strength, 1 to {_HIGHEST}")
    add("--seed", type=int, default=0)
    add("--seconds", type=float, default=60, help="the time budget (default: 60)")
    add("--output", type=Path, help="holds the best rule; resumed if it exists (CELL-DEGREE.json)")
    add("--boundary", action="store_true", help="admit points on the cell's boundary")
    add("--from-table", action="store_true", help="start from the stored rule and try to beat it")
    return parser


def _start(args: argparse.Namespace, output: Path) -> SymmetricRule | None:
    """The rule to beat."""
    ref = _CELLS[args.cell]
    rules = [symmetric_rule(ref, args.degree, not args.boundary)] if args.from_table else []
    if output.exists():
        try:
            (saved,) = from_json(output.read_text(encoding="utf-8"))
        except (ValueError, KeyError, AttributeError) as error:
            raise ValueError(f"cannot resume {output} ({error}); give another --output") from error
        if (saved.refdom, saved.degree, saved.interior) != (ref, args.degree, not args.boundary):
            raise ValueError(f"{output} holds another kind of rule; give another --output")
        rules.append(saved)
    return min(rules, key=size, default=None)


def main(argv: list[str] | None = None) -> int:
    """Search, and write each improvement at once, so that an interruption loses nothing."""
    parser = _parser()
    args = parser.parse_args(argv)
    if not 1 <= args.degree <= _HIGHEST or args.seed < 0 or not args.seconds > 0:
        parser.error(f"the degree must be 1 to {_HIGHEST}, the seed ≥ 0 and the seconds > 0")
    output = args.output or Path(f"{args.cell}-{args.degree}.json")
    try:
        need("mpmath", "precision")
        best = start = _start(args, output)
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    shape = _CELLS[args.cell].shape
    began = time.monotonic()
    try:
        with progress("search", args.seconds) as report:

            def tick() -> None:
                report(time.monotonic() - began, f"{size(best)} points" if best else "no rule yet")

            search = Search(shape, args.degree, args.seed, not args.boundary)
            for rule in search.improvements(args.seconds, start, tick):
                with replacing(output) as temporary:
                    temporary.write_text(to_json([rule]), encoding="utf-8")
                best = rule
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    if best is None:
        print("No rule found; give more --seconds or another --seed.", file=sys.stderr)
        return 1
    where = "nothing smaller found" if best is start else f"written to {output}"
    ways = count_decompositions(shape, size(best))
    print(f"{size(best)} points in {len(best.orbits)} orbits (of {ways:,} decompositions): {where}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
