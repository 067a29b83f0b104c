"""The lowest-order differential forms, by one formula for all four cells.

A face of a cell is a face f of its cube, of dimension a, joined with a set S of e + 1 apexes. Let
α = σ^(a+1) φ, where φ is the cube's form for f, and let β be Whitney's form of S. Then f alone has
α, S alone has β, and their join has

    (a+e+1)! / ((a+1)! (e+1)!) · [(a+1) α ∧ dβ + (−1)^(a+1) (e+1) dα ∧ β].
"""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from math import factorial, prod

import numpy as np

from ..reference.shape import Face, Shape, collapse, faces, vertices
from .function_spaces import Space
from .slots import BLADES, FIRST_BLADE, blades_of


class _Form(dict[tuple[int, ...], np.ndarray | float]):
    """The coefficient of each blade at some points; ``^`` is the wedge product."""

    def __add__(self, other: "_Form") -> "_Form":
        return _Form({axes: self.get(axes, 0) + other.get(axes, 0) for axes in {*self, *other}})

    def __mul__(self, factor: np.ndarray | float) -> "_Form":
        return _Form({axes: value * factor for axes, value in self.items()})

    def __xor__(self, other: "_Form") -> "_Form":
        total = _Form()
        for (a, left), (b, right) in product(self.items(), other.items()):
            if not set(a) & set(b):
                swaps = sum(i > j for i in a for j in b)
                total += _Form({tuple(sorted(a + b)): (-1) ** swaps * left * right})
        return total


def _d(axis: int) -> _Form:
    return _Form({(axis,): 1.0})


def _wedge(forms: list[_Form]) -> _Form:
    return reduce(_Form.__xor__, forms, _Form({(): 1.0}))


def _of_cube(shape: Shape, corners: list[int], y: np.ndarray) -> tuple[_Form, _Form]:
    """α and dα, written in θ = σ dξ, which stays finite at the apexes."""
    sigma, xi = collapse(shape, y)
    d_sigma = sum(map(_d, range(shape.k, 4)), _Form()) * -1.0
    theta = [_d(i) + d_sigma * -xi[i] for i in range(shape.k)]
    places = vertices(shape)[: shape.k, corners]
    spanned = [i for i in range(shape.k) if np.ptp(places[i])]
    slopes = {i: 2.0 * places[i, 0] - 1 for i in range(shape.k) if i not in spanned}
    hats = {i: xi[i] if slope > 0 else 1 - xi[i] for i, slope in slopes.items()}
    along = _wedge([theta[i] for i in spanned])
    growth = d_sigma * ((len(spanned) + 1) * prod(hats.values()))
    for i, slope in slopes.items():
        growth += theta[i] * (slope * prod(hat for j, hat in hats.items() if j != i))
    return along * (sigma * prod(hats.values())), growth ^ along


def _of_apexes(axes: list[int], y: np.ndarray) -> tuple[_Form, _Form]:
    """β and dβ, for the apexes whose weights are these coordinates."""
    terms = (
        _wedge([_d(other) for other in axes if other != axis]) * ((-1) ** i * y[axis])
        for i, axis in enumerate(axes)
    )
    d_beta = _wedge(list(map(_d, axes))) * factorial(len(axes))
    return sum(terms, _Form()) * factorial(len(axes) - 1), d_beta


def _of_face(shape: Shape, face: Face, y: np.ndarray) -> np.ndarray:
    """The form of a face, but for its sign, and its derivative: ``(nblades, npoints)``."""
    ncube = 1 << shape.k
    corners = [v for v in face.verts if v < ncube]
    axes = [shape.k + v - ncube for v in face.verts if v >= ncube]
    if not axes:
        form, derivative = _of_cube(shape, corners, y)
    elif not corners:
        form, derivative = _of_apexes(axes, y)
    else:
        alpha, d_alpha = _of_cube(shape, corners, y)
        beta, d_beta = _of_apexes(axes, y)
        a = len(corners).bit_length() - 1
        e = len(axes) - 1
        scale = factorial(a + e + 1) / (factorial(a + 1) * factorial(e + 1))
        form = (alpha ^ d_beta) * (a + 1) + (d_alpha ^ beta) * ((-1) ** (a + 1) * (e + 1))
        form, derivative = form * scale, (d_alpha ^ d_beta) * (scale * (a + e + 2))
    table = np.zeros((len(BLADES), y.shape[1]))
    for blade, values in (form + derivative).items():
        table[BLADES.index(blade)] = values
    return table


def tangents(shape: Shape, face: Face) -> np.ndarray:
    """The edges that span a face and orient it, ``(4, dim)``."""
    corners = vertices(shape)[:, face.verts]
    return corners[:, face.shape.frame] - corners[:, :1]


@cache
def _signs(shape: Shape, degree: int) -> np.ndarray:
    """Those that make each form positive on its own face."""
    signs = []
    for face in faces(shape, degree):
        centre = vertices(shape)[:, face.verts].mean(axis=1, keepdims=True)
        minors = [np.linalg.det(tangents(shape, face)[list(b)]) for b in BLADES[blades_of(degree)]]
        signs.append(np.sign(minors @ _of_face(shape, face, centre)[blades_of(degree), 0]))
    return np.array(signs)


@dataclass(frozen=True)
class Whitney(Space):
    """A form for each of ``faces(shape, degree)``, whose integral over that face is one.

    A table has a slot for each of `BLADES`: those of the form, and those of its derivative.
    """

    degree: int = 1

    @property
    def conforming(self) -> bool:
        return self.degree < 4

    @property
    def slots(self) -> tuple[int, ...]:
        ends = blades_of(self.degree).start, blades_of(self.degree + 1).stop
        return tuple(range(FIRST_BLADE + ends[0], FIRST_BLADE + ends[1]))

    def size(self, shape: Shape) -> int:
        return len(faces(shape, self.degree))

    def carriers(self, shape: Shape) -> tuple[Face, ...]:
        return faces(shape, self.degree)

    def tabulate(self, shape: Shape, y: np.ndarray, second: bool = False) -> np.ndarray:
        tables = [_of_face(shape, face, y) for face in faces(shape, self.degree)]
        return np.stack(tables, axis=2) * _signs(shape, self.degree)
