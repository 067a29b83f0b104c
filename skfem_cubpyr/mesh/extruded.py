"""Name, mark and move an extruded mesh without building its 4D cells, where that can be done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time, reads_only
from .._runtime.mpi import everywhere
from .._runtime.types import Function, Selection
from ..meshing.extrusion import Extrusion
from ..meshing.solid import Solid, type_of
from ..refinement.curving import Move, faces_of, moved_bends
from ..refinement.editing import moved
from ..topology.bends import distinct_faces
from ..topology.mesh_data import Names, check_joined
from .queries import COLLECTIONS, passing


def _in_space(extrusion: Extrusion, test: Selection, x: np.ndarray, what: str) -> np.ndarray | None:
    """The points ``(3, n)`` that pass a test, if it is one that ignores time."""
    x = at_time(x, extrusion.times[0])
    return passing(test, x, what) if callable(test) and reads_only(test, SPACE, x) else None


def _cells_in_space(extrusion: Extrusion, given: Selection) -> np.ndarray | None:
    """The 3D cells of a name or a test, if it is one that ignores time."""
    if isinstance(given, str):
        return extrusion.solid.names.cells.get(given)
    return _in_space(extrusion, given, extrusion.solid.centres(), "cells")


def lasting_cells(extrusion: Extrusion, chosen: Mapping[str, Selection]) -> Names:
    """Those choices that need no 4D cells, as cells of the 3D mesh."""
    found = {name: _cells_in_space(extrusion, given) for name, given in chosen.items()}
    return Names({}, {name: cells for name, cells in found.items() if cells is not None})


def lasting_sides(extrusion: Extrusion, chosen: Mapping[str, Selection], outer_only: bool) -> Names:
    """Those choices that need no 4D cells, as sides of the 3D mesh."""
    solid = extrusion.solid
    sides = solid.outer if outer_only else solid.first_sides()
    # The centres of the cells stand for the facets at one instant, which a test may also choose.
    x = np.hstack([solid.side_centres(sides), solid.centres()])
    found = Names({}, {})
    for name, given in chosen.items():
        if name in ("initial", "final"):
            continue
        if isinstance(given, str) and given in solid.names.sides:
            found.sides[name] = solid.names.sides[given]
        passed = _in_space(extrusion, given, x, "facets")
        if passed is not None and everywhere(solid.comm, (passed < len(sides)).all()):
            found.sides[name] = sides[passed]
    return found


def cells_under(
    extrusion: Extrusion, marked: Selection, normalize: Callable[[Selection], np.ndarray]
) -> np.ndarray:
    """The 3D cells under marked ones. What needs the 4D cells goes to ``normalize``."""
    solid, times = extrusion.solid, extrusion.times
    if extrusion.move is None or isinstance(marked, str):
        found = _cells_in_space(extrusion, marked)
        if found is not None:
            return found
    if callable(marked):
        middles = (times[1:] + times[:-1]) / 2
        x = at_time(np.tile(solid.centres(), len(middles)), middles.repeat(solid.ncells))
        if extrusion.move is not None:
            x[:3] = extrusion.move(x)
        return passing(marked, x, "cells") % solid.ncells
    if isinstance(marked, COLLECTIONS) and all(isinstance(m, str) or callable(m) for m in marked):
        parts = [cells_under(extrusion, part, normalize) for part in marked]
        return np.concatenate([np.zeros(0, int), *parts])
    return extrusion.swept[1].parent[normalize(marked)] % solid.ncells


def separable(extrusion: Extrusion, functions: Sequence[Function | None]) -> bool:
    """Whether functions for the new x, y, z and t keep space and time apart."""
    x = at_time(extrusion.solid.p, extrusion.times[0])
    # The centres of a mixed mesh's prisms are moved too, unless it was refined to keep its slabs.
    may_stay = not extrusion.solid.mixed or extrusion.solid.base is not None
    return may_stay and all(
        function is None or reads_only(function, rows, x)
        for function, rows in zip(functions, (SPACE, SPACE, SPACE, TIME), strict=False)
    )


def _moved_solid(solid: Solid, move: Move, p: np.ndarray, degree: int) -> Solid:
    """A 3D mesh after a move, which has taken its vertices to ``p``."""
    bends, base = solid.bends, solid.base
    if degree == 2 or bends is not None:
        faces = distinct_faces((type_of(kind).middles, t) for kind, t in solid.cells.items())
        faces += faces_of(solid.red.cells) if solid.red else []
        bends = moved_bends(solid.p, solid.bends, faces, move, p)
    base = base and _moved_solid(base, move, move(base.p), degree)
    return replace(solid, p=p, bends=bends, base=base)


def moved_apart(extrusion: Extrusion, move: Move, method: str, degree: int) -> Extrusion | None:
    """The moved extrusion, or ``None`` if the move reverses time or leaves the mesh's plane."""
    solid = extrusion.solid
    times = move(at_time(solid.p[:, :1].repeat(len(extrusion.times), 1), extrusion.times))[3]

    def in_space(x: np.ndarray) -> np.ndarray:
        return move(at_time(x, extrusion.times[0]))[: len(x)]

    p, beside = np.split(move(at_time(solid.p, extrusion.times[0]))[:3], [solid.dim])
    sound = np.isfinite(times).all() and np.isfinite(p).all() and (np.diff(times) > 0).all()
    if not everywhere(solid.comm, sound and not beside.any()):
        return None
    new = _moved_solid(solid, in_space, p, degree)
    check_joined(moved(solid.section, new.section.p, method, new.section.bends))
    return replace(extrusion, solid=new, times=times)
