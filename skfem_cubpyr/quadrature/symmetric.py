"""The stored symmetric rules, and the choice of the smallest rule."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import resources
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from .._runtime.checks import whole_number
from .._runtime.support import need, read_only
from ..reference.refdoms import REFDOMS, Ref4D, shape_of
from ..reference.shape import Shape, vertices
from .collapsed import collapsed_rule, collapsed_size

FORMAT_VERSION = 1


@cache
def symmetries(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The cell's group as maps ``A @ X + b`` of reference points; the entries are exact."""
    ref = REFDOMS[shape]
    ncube = 1 << shape.k
    images = list(permutations(range(shape.nverts))) if shape.k == 1 else []
    if not images:
        bits = vertices(shape)[: shape.k, :ncube]
        choices = permutations(range(shape.k)), range(ncube), permutations(range(ncube, ref.nnodes))
        for axes, flip, apexes in product(*choices):
            images.append((*((1 << np.array(axes)) @ bits ^ flip), *apexes))
    moved = ref.p[:, np.array(images)].transpose(1, 0, 2)
    A = (moved[:, :, shape.frame] - moved[:, :, :1]) @ np.linalg.inv(ref.axes).round(12)
    return A, moved[:, :, 0] - A @ ref.origin[:, 0]


def distinct_maps(shape: Shape, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One symmetry for each point in the orbit of a reference point."""
    A, b = symmetries(shape)
    images = A @ point + b
    same = abs(images[:, None] - images).max(axis=2) < 1e-13
    keep = same.argmax(axis=1) == np.arange(len(A))
    return A[keep], b[keep]


class Orbit(NamedTuple):
    """``size`` points of one ``weight``: the images of ``point``. Numbers are decimal strings."""

    size: int
    point: tuple[str, ...]
    weight: str


@dataclass(frozen=True)
class SymmetricRule:
    """A rule that every symmetry of its cell maps to itself, with positive weights.

    Attributes
    ----------
    refdom, degree
        The cell, and the degree up to which all polynomials are integrated exactly.
    orbits
        The rule in 32 or more digits.
    interior
        Whether all points are strictly inside the cell.
    source
        Who found the rule.
    """

    refdom: type[Ref4D]
    degree: int
    orbits: tuple[Orbit, ...] = field(repr=False)
    interior: bool = True
    source: str = "skfem-cubpyr"

    @cached_property
    def X(self) -> np.ndarray:
        """The points on the reference cell, ``(4, npoints)``."""
        return read_only(self._points(float))

    @cached_property
    def W(self) -> np.ndarray:
        """The weights, ``(npoints,)``; they sum to the reference cell's volume."""
        return read_only(self._weights(float))

    def extended(self) -> tuple[np.ndarray, np.ndarray]:
        """``X`` and ``W`` as arrays of ``mpmath.mpf`` in all stored digits.

        Arithmetic on them runs at mpmath's working precision, so raise that first.
        """
        mpmath = need("mpmath", "precision")
        with mpmath.workdps(max(mpmath.mp.dps, 45)):
            return self._points(mpmath.mpf), self._weights(mpmath.mpf)

    def _points(self, number: Callable[[str], float]) -> np.ndarray:
        images = []
        for orbit in self.orbits:
            A, b = distinct_maps(self.refdom.shape, np.array(orbit.point, dtype=float))
            images.append(A @ np.array([number(x) for x in orbit.point]) + b)
        return np.concatenate(images).T

    def _weights(self, number: Callable[[str], float]) -> np.ndarray:
        return np.array([number(o.weight) for o in self.orbits for _ in range(o.size)])


def size(rule: SymmetricRule) -> int:
    """The number of points, without expanding the orbits."""
    return sum(orbit.size for orbit in rule.orbits)


def to_json(rules: list[SymmetricRule]) -> str:
    """Rules of one cell as the text of a table, an orbit to a line."""
    entries = []
    for rule in rules:
        head = json.dumps({"degree": rule.degree, "interior": rule.interior, "source": rule.source})
        orbits = ",\n".join(f"  {json.dumps([o.size, *o.point, o.weight])}" for o in rule.orbits)
        entries.append(f' {head[:-1]}, "orbits": [\n{orbits}]}}')
    head = json.dumps({"version": FORMAT_VERSION, "cell": rules[0].refdom.key})
    return f'{head[:-1]}, "rules": [\n' + ",\n".join(entries) + "]}\n"


def from_json(text: str) -> list[SymmetricRule]:
    """The rules in the text of a table."""
    table = json.loads(text)
    if table.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"The table has format version {table.get('version')}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade skfem-cubpyr."
        )
    ref = {ref.key: ref for ref in REFDOMS.values()}[table["cell"]]
    return [
        SymmetricRule(
            ref,
            entry["degree"],
            tuple(Orbit(row[0], tuple(row[1:5]), row[5]) for row in entry["orbits"]),
            entry["interior"],
            entry["source"],
        )
        for entry in table["rules"]
    ]


@cache
def stored_rules(shape: Shape) -> list[SymmetricRule]:
    """The package's table for a cell, read on first use."""
    path = resources.files(__package__) / "data" / f"{REFDOMS[shape].key}.json"
    return from_json(path.read_text(encoding="utf-8"))


def _smallest_stored(shape: Shape, degree: int, interior: bool) -> SymmetricRule | None:
    fit = [r for r in stored_rules(shape) if r.degree >= degree and (r.interior or not interior)]
    return min(fit, key=size, default=None)


def symmetric_rule(refdom: type[Ref4D], degree: int, interior: bool = True) -> SymmetricRule:
    """The smallest stored symmetric rule of strength ``degree`` or more.

    ``interior=False`` admits points on the cell's boundary, where that saves points.

    >>> from skfem_cubpyr import RefCubicPyramid
    >>> symmetric_rule(RefCubicPyramid, 5).X.shape
    (4, 29)
    """
    shape = shape_of(refdom)
    rule = _smallest_stored(shape, whole_number(degree, "degree", 0), interior)
    if rule is None:
        ref = REFDOMS[shape]
        raise ValueError(
            f"The highest strength of a symmetric rule on the {ref.name} is "
            f"{max(r.degree for r in stored_rules(shape))}. For strength {degree}, "
            f"skfem.quadrature.get_quadrature({ref.__name__}, {degree}) gives the collapsed rule."
        )
    return rule


def smallest_rule(shape: Shape, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Canonical points and weights of the smallest interior rule of a strength, of either kind."""
    rule = _smallest_stored(shape, degree, interior=True)
    if rule is None or size(rule) > collapsed_size(shape, degree):
        return collapsed_rule(shape, degree)
    return rule.refdom.to_canonical(rule.X), rule.W * (shape.volume / rule.refdom.volume)


def reference_rule(refdom: type[Ref4D], degree: int) -> tuple[np.ndarray, np.ndarray]:
    """`smallest_rule` on the reference cell, as the host's ``get_quadrature`` returns it."""
    shape = shape_of(refdom)
    y, w = smallest_rule(shape, whole_number(degree, "norder", 0))
    return REFDOMS[shape].from_canonical(y), w * (REFDOMS[shape].volume / shape.volume)
