"""The mesh class."""

import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import positive_number, sample, whole_number
from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.mpi import Communicator, check_same, communicator, gathered, together
from .._runtime.settings import check_cells
from .._runtime.types import FilePath, Function, Scalar, Selection
from ..geometry import measures
from ..geometry.integration import integrate, integrate_adaptively
from ..geometry.validity import check_conformity, checked_cells, checked_vertices, orientations
from ..meshing import storing
from ..meshing.extrusion import Extrusion, checked_axis
from ..meshing.following import refine_near, refined_along, slide_near
from ..meshing.importing import imported
from ..meshing.partition import Share, closed_part, closes_in_parts, rank_cells, share_of
from ..meshing.pieces import piece_of
from ..meshing.refining import refined_extrusion
from ..meshing.solid import Solid, box, periodic_solid
from ..meshing.spatial_mesh import SpaceInput
from ..reference.refdoms import REFDOMS, Ref4D
from ..reference.shape import TESSERACT
from ..refinement import editing, splitting
from ..refinement.curving import Move
from ..refinement.local import RedRefinement, refine_marked, refine_uniformly
from ..topology.bends import same_bends
from ..topology.cells import mask_of
from ..topology.facets import side_centres
from ..topology.mesh_data import MeshData, Names, check_joined
from .extruded import cells_under, lasting_cells, lasting_sides, moved_apart, separable
from .part import BEFORE, changed_share, collective, refined_share, whole_only
from .queries import MeshQueries, Source, comm_of, data_of, sides_of, space_dim

_WALLS = (("left", "right"), ("bottom", "top"), ("front", "back"))
_DRAW = "use skfem_cubpyr.visuals, or time_slice for a 3D mesh"
_JOIN = "pass the joined p and cells to the constructor, then use remove_duplicate_nodes()"

# While `slab_part` calls the user's function, local refinement leaves its closure for later.
_sharing: ContextVar[bool] = ContextVar("sharing", default=False)


def _four(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape != (4,):
        raise ValueError(
            f"{name} must have four entries, for x, y, z and t, not shape {array.shape}."
        )
    return array[:, None]


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or "\0" in name:
        raise ValueError(f"A name must be a string without NUL characters, not {name!r}.")
    return name


class MeshHybrid4D(MeshQueries):
    """A conforming mesh of tesseracts, cubic pyramids, bipentatopes and pentatopes.

    Methods return new meshes, which keep the named boundaries and subdomains. Cells are numbered
    type by type in the order above. Coordinates are (x, y, z, t).

    Parameters
    ----------
    p
        The vertices, ``(4, nvertices)``. With no arguments, the mesh is the unit tesseract.
    cells
        Maps each reference cell to vertex indices ``(nverts, ncells)``, in the order of its ``p``.

    Examples
    --------
    >>> MeshHybrid4D().to_pyramids().refined(1)
    <MeshHybrid4D: 97 vertices, 224 cells (80 cubic pyramids, 144 bipentatopes)>
      boundaries [facets]: initial [8], final [8], lateral [48]
    """

    _solid: Solid | None = None  # the 3D mesh that this one was swept from, if nothing has moved
    draw = unsupported("draw", _DRAW)
    plot = unsupported("plot", _DRAW)
    trace = unsupported("trace", "use FacetBasis, or time_slice for the mesh at one time")
    to_dict = unsupported("to_dict", "use save(path), or p and cells")

    def __init__(
        self, p: ArrayLike | None = None, cells: Mapping[type[Ref4D], ArrayLike] | None = None
    ) -> None:
        if p is None and cells is None:
            unit = np.array([0.0, 1.0])
            self._become(Extrusion(box([unit] * 3), unit), None, None)
            return
        vertices = checked_vertices(np.asarray(p))
        self._source = MeshData(vertices, checked_cells(cells, vertices.shape[1]))
        orientations(self._data)
        self._data.names.sides.update(self._data.classify(self._data.facets.outer))

    @cached_property
    def _share(self) -> Share | None:
        """Of a part: its cells, and those that refining them needs."""
        part = self._data.part if comm_of(self) else None
        return None if part is None else changed_share(self._data, part)

    def _become(self, source: Source, share: Share | None, solid: Solid | None) -> None:
        self._source = check_joined(source) if isinstance(source, MeshData) else source
        if isinstance(source, Extrusion):
            keeps_domain = source.move is None or source.move.slides
            solid = (source.solid.base or source.solid) if keeps_domain else None
        self._solid = solid
        if share is not None:
            self._share = share

    @classmethod
    def _of(
        cls, source: Source, share: Share | None = None, solid: Solid | None = None
    ) -> "MeshHybrid4D":
        mesh = object.__new__(cls)
        mesh._become(source, share, solid)
        return mesh

    def _finer(self, data: MeshData, share: Share | None = None) -> "MeshHybrid4D":
        """A mesh of the same domain in other cells."""
        if data is self._data:
            return self.copy()
        return self._of(data, share, self._solid)

    def _closure(self, refinement: RedRefinement | None) -> "MeshHybrid4D":
        """The mesh of a local refinement of this one."""
        if refinement is None:
            return self._finer(self._data)
        if not (_sharing.get() and closes_in_parts(refinement)):
            return self._finer(refinement.balanced().closed()[0])
        return self._of(refinement, None, self._solid)

    def _for_refining_in_space(self) -> Extrusion:
        """This mesh's extrusion, or an error that says why it cannot be refined in space alone."""
        if comm_of(self) is not None:
            raise UnsupportedError(f"A part cannot be refined with in_time=False: {BEFORE}.")
        if self._swept is None:
            raise ValueError(
                "in_time=False refines the 3D mesh of an extrusion, and this mesh is none: it was "
                "given by its 4D cells, or has been refined in time, split, restricted or morphed "
                "since init_extruded or init_tensor. Refine in space before those steps, or leave "
                "in_time=False out."
            )
        if space_dim(self) < 3 and self._swept.passing.sides:
            raise UnsupportedError(
                "On a line or a plane, name a boundary that varies in time after refining in space."
            )
        return self._swept

    def _refined_in_space(self, times_or_ix: Selection) -> "MeshHybrid4D":
        extrusion = self._for_refining_in_space()
        if isinstance(times_or_ix, numbers.Number):
            times = whole_number(times_or_ix, "The number of refinements", 0)
            return self._of(refined_extrusion(extrusion, lambda red: red.split_all(times)))
        cells = cells_under(extrusion, times_or_ix, self.normalize_elements)
        return self._of(refined_extrusion(extrusion, lambda red: red.split(red.holders(cells))))

    def _with(self, data: MeshData, solid: Solid | None = None) -> "MeshHybrid4D":
        """A mesh like this one with the same cells and vertex numbers."""
        return self._of(data, None if data.part is None else changed_share(data, data.part), solid)

    def _part(self, comm: Communicator, share: Share) -> "MeshHybrid4D":
        return self._finer(share.owned(comm), share)

    def _shared_out(
        self, check: Callable[["MeshHybrid4D"], None], comm: Communicator
    ) -> "MeshHybrid4D":
        """This rank's part. If the closure is still to be made, each rank makes its own."""
        refinement = self._source
        if not isinstance(refinement, RedRefinement) or len(refinement.cells) < comm.size:
            check(self)
            return self.distribute(comm)
        check(self._of(refinement.data, None, self._solid))
        check_same(comm, "The mesh that refine returns", *refinement.cells.blocks.values())
        return self._of(closed_part(refinement, comm), None, self._solid)

    def _renamed(self, data: MeshData, more: Names) -> "MeshHybrid4D":
        return self._with(editing.renamed(data, data.names | more, data.part), self._solid)

    def _with_names(self, lasting: Names, others: Names) -> "MeshHybrid4D":
        """With more names: ``lasting`` ones on the 3D mesh of an extrusion, and ``others``."""
        extrusion = self._extrusion
        if extrusion is None:
            return self._renamed(self._data, others)
        if any(others) and comm_of(self) is not None:
            return self._renamed(extrusion.with_names(lasting, Names({}, {})).data, others)
        if any(others):
            lasting |= extrusion.lifted(others)
        return self._of(extrusion.with_names(lasting, others.without(lasting)))

    @classmethod
    def init_tensor(cls, x: ArrayLike, y: ArrayLike, z: ArrayLike, t: ArrayLike) -> "MeshHybrid4D":
        """Operator R: the tesseracts of a grid with the given increasing coordinates."""
        axes = [checked_axis(*pair) for pair in zip((x, y, z, t), "xyzt", strict=True)]
        check_cells(prod(len(axis) - 1 for axis in axes), "init_tensor")
        return cls._of(Extrusion(box(axes[:3]), axes[3]))

    @classmethod
    def init_extruded(
        cls,
        space: SpaceInput,
        times: ArrayLike,
        thickness: float | None = None,
        merge: bool = False,
        name: str | None = None,
        curved: bool = True,
        ignore: Collection[str] = (),
    ) -> "MeshHybrid4D":
        """A mesh of space swept through the increasing ``times``, with its names.

        The 4D cells are built when they are first asked for, which the solvers do not do.

        Parameters
        ----------
        space
            A mesh of scikit-fem, a ``meshio.Mesh``, a grid of PyVista or VTK, or the path of a
            mesh file.
        thickness
            A 2D mesh gets one layer this thick, whose two flat sides are the wall ``"faces"``.
            Without it, problems on a line or a plane are solved in that dimension, and the 4D
            cells are those of a unit thickness.
        merge
            Join vertices that coincide, so that bodies which were meshed apart are one.
        name
            One of the several meshes in a MED file.
        curved
            Follow the middle nodes of second-order cells. ``False`` reads their corners alone.
        ignore
            What to accept that is otherwise refused, such as ``["shells"]`` to leave out shells
            that lie on no solid. Each error gives its word.
        """
        times = checked_axis(times, "times")
        return cls._of(Extrusion(imported(space, thickness, merge, name, curved, ignore), times))

    @classmethod
    def load(cls, path: FilePath) -> "MeshHybrid4D":
        """Read a file that `save` wrote, or a 4D mesh in MFEM's text format."""
        return cls._of(storing.load(path))

    @whole_only
    def save(self, path: FilePath) -> None:
        """Write the mesh, whole, to an ``.npz`` file; an extrusion stays one."""
        storing.save(self._swept or self._data, path)

    load_npz, save_npz = load, save

    @classmethod
    def from_mesh(cls, *args: object, **kwargs: object) -> "MeshHybrid4D":
        raise UnsupportedError("Use init_extruded(space, times) to make a 4D mesh of a 3D one.")

    @classmethod
    def from_dict(cls, data: object) -> "MeshHybrid4D":
        raise UnsupportedError("Use MeshHybrid4D(p, cells), or load(path).")

    @classmethod
    def init_refdom(cls) -> "MeshHybrid4D":
        raise UnsupportedError(
            "There are four reference cells: use MeshHybrid4D(ref.p, {ref: ref.t})."
        )

    def __add__(self, other: object) -> NoReturn:
        raise UnsupportedError(f"4D meshes cannot be joined by an operator: {_JOIN}.")

    __matmul__ = __rmatmul__ = __add__

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n:,} {REFDOMS[shape].name if n == 1 else REFDOMS[shape].plural}"
            for shape, n in self._counts().items()
        )
        kind = type(self).__name__ if comm_of(self) is None else "MeshPart"
        lines = [f"<{kind}: {self.nvertices:,} vertices, {self.nelements:,} cells ({counts})>"]
        if self._unbuilt:
            sizes = self._unbuilt.name_sizes()
        else:
            sizes = [{k: len(v) for k, v in table.items()} for table in self._data.names]
        for label, table in zip(("boundaries [facets]", "subdomains [cells]"), sizes, strict=True):
            if table:
                lines.append(f"  {label}: " + ", ".join(f"{k} [{n:,}]" for k, n in table.items()))
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        """Whether vertices, cells and names are the same, in the same numbering."""
        if not isinstance(other, MeshHybrid4D):
            return NotImplemented
        mine: list[Mapping] = [{"p": self.p}, self.cells, *self._data.names]
        theirs: list[Mapping] = [{"p": other.p}, other.cells, *data_of(other).names]
        return same_bends(self._data.bends, data_of(other).bends) and all(
            a.keys() == b.keys() and all(np.array_equal(a[key], b[key]) for key in a)
            for a, b in zip(mine, theirs, strict=True)
        )

    __hash__ = None  # type: ignore[assignment]

    def copy(self) -> "MeshHybrid4D":
        mesh = object.__new__(type(self))
        mesh.__dict__.update(self.__dict__)
        return mesh

    @collective
    def refined(self, times_or_ix: Selection = 1, *, in_time: bool = True) -> "MeshHybrid4D":
        """Refine every cell a number of times (operator H), or only the marked cells.

        Cells are marked by an array or list of indices, a mask, a subdomain's name or a test of
        their centres. The result conforms either way.

        With ``in_time=False``, the 3D mesh of an extrusion is refined under the marked cells, for
        all times. The result is an extrusion again, which is solved on product slabs.
        """
        if not in_time:
            return self._refined_in_space(times_or_ix)
        if not isinstance(times_or_ix, numbers.Number):
            if comm_of(self) is not None:
                raise UnsupportedError(f"A part cannot be refined locally: {BEFORE}.")
            return self._closure(refine_marked(self._data, self.normalize_elements(times_or_ix)))
        times = whole_number(times_or_ix, "The number of refinements", 0)
        if times == 0:
            return self.copy()
        if self._share is None:
            return self._finer(refine_uniformly(self._data, times))
        return self._part(self.comm, refined_share(self._share, times))

    @whole_only
    def refined_near(
        self,
        path: Callable[[np.ndarray], ArrayLike],
        radius: float,
        levels: int,
        *,
        slide: bool = False,
        in_time: bool = True,
    ) -> "MeshHybrid4D":
        """Halve, ``levels`` times, the cells that a moving point passes within ``radius``.

        ``path(t)`` gives ``(3, ...)`` for an array of times; it may have corners, pauses and jumps.
        The cells around those and in their wake are graded, and the result conforms.

        With ``slide``, the cells of an unrefined extrusion lean along the path as far as they can,
        so that steps may be several times as long. Walls, named edges and interfaces stay.

        With ``in_time=False``, the 3D mesh of an extrusion is refined along the way that the point
        takes among its cells, and the steps stay as they are. With ``slide`` too, that mesh moves
        with the point, which is by far the quickest way to follow a beam.
        """
        radius = positive_number(radius, "radius")
        levels = whole_number(levels, "levels", 0)
        if space_dim(self) < 3 and (slide or not in_time):
            raise UnsupportedError(
                "Following a path in space needs a 3D mesh or a thickness. On a line or a plane, "
                "use refined(test, in_time=False), or march(accuracy=)."
            )
        if not in_time:
            whole = self._for_refining_in_space()
            return self._of(refined_along(whole, path, radius, levels, slide))
        extrusion = self._extrusion
        if slide and extrusion and not (any(extrusion.passing) or extrusion.cyclic):
            leaning = slide_near(extrusion, path, radius, levels)
            if leaning is not None:
                return self._finer(leaning)
        return self._closure(refine_near(self._data, path, radius, levels))

    @whole_only
    def to_pyramids(self, elements: Selection | None = None) -> "MeshHybrid4D":
        """Operator B: split tesseracts into eight cubic pyramids each.

        ``elements`` are indices, a mask, a subdomain's name or a test of the cell centres; the
        default is all. A name or a test applies to the tesseracts that it covers.
        """
        chosen = np.unique(self.normalize_elements(True if elements is None else elements))
        if elements is None or isinstance(elements, str) or callable(elements):
            chosen = chosen[chosen < self._data.cells.counts().get(TESSERACT, 0)]
        return self._finer(splitting.to_pyramids(self._data, chosen))

    @whole_only
    def to_pentatopes(self) -> "MeshHybrid4D":
        """A conforming mesh of pentatopes on the same vertices."""
        if self.refdom.name == "pentatope":
            return self.copy() if self._extrusion else self._finer(replace(self._data, red=None))
        return self._finer(splitting.to_pentatopes(self._data))

    @whole_only
    def distribute(self, comm: Communicator | None = None) -> "MeshHybrid4D":
        """This MPI rank's part of the mesh, which every rank of ``comm`` must hold.

        ``comm`` is a communicator of mpi4py or PETSc, by default ``COMM_WORLD``. An extruded
        mesh is cut in space, and its parts build their 4D cells only when those are asked for.
        """
        if self.periodic_axes:
            raise UnsupportedError("A periodic mesh cannot be distributed; solve it on one rank.")
        if space_dim(self) < 3:
            raise UnsupportedError("A line or a plane is solved on one rank; or give a thickness.")
        comm = communicator(comm)
        extrusion = self._swept
        with together(comm):
            if extrusion is None or any(extrusion.passing) or extrusion.solid.ncells < comm.size:
                mine = rank_cells(self._data, comm.size, comm.rank)
                check_same(comm, "The mesh", *self._data.cells.blocks.values())
                return self._part(comm, share_of(self._data, mine))
            check_same(comm, "The mesh", extrusion.times, *extrusion.solid.cells.values())
            return self._of(replace(extrusion, solid=piece_of(extrusion.solid, comm)))

    def volumes(self) -> np.ndarray:
        """The 4-volume of each cell."""
        return measures.volumes(self._data)

    def degeneracy(self) -> np.ndarray:
        """δ = diameter · vol(∂K) / (8 vol K) of each cell K; a cube-shaped tesseract has 2."""
        return measures.degeneracy(self._data)

    def is_valid(self, raise_: bool = False) -> bool:
        """Whether the cells are sound and meet face to face; ``raise_`` names the first fault."""
        try:
            check_conformity(editing.opened(self._data))
        except ValueError:
            if raise_:
                raise
            return False
        return True

    def integrate(
        self,
        f: Scalar,
        degree: int | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        max_evaluations: int = 50_000_000,
    ) -> float:
        """The integral of ``f``, a function of ``x`` with shape ``(4, ...)``.

        With ``degree``, each cell gets the smallest rule of that strength. With ``tol`` (absolute)
        or ``rtol`` (relative to ∫|f|), cells are subdivided until the estimated error is below
        either, or `ConvergenceError` is raised after ``max_evaluations`` of ``f``. On a part, every
        rank gets the integral over all parts.

        >>> round(float(MeshHybrid4D().integrate(lambda x: x[0] * x[3] ** 3, 4)), 12)
        0.125
        """
        comm = comm_of(self)
        with together(comm):
            if (degree is None) == (tol is None and rtol is None):
                raise ValueError("Give either degree, for a fixed rule, or tol or rtol, to adapt.")
            if degree is not None:
                mine = integrate(self._data, f, whole_number(degree, "degree", 0))
            else:
                tol = 0.0 if tol is None else positive_number(tol, "tol")
                rtol = 0.0 if rtol is None else positive_number(rtol, "rtol")
                budget = int(positive_number(max_evaluations, "max_evaluations"))
                ranks = 1 if comm is None else comm.size
                mine = integrate_adaptively(self._data, f, tol / ranks, rtol, budget)
        return sum(gathered(comm, mine))

    @collective
    def with_boundaries(
        self, boundaries: Mapping[str, Selection], boundaries_only: bool = True
    ) -> "MeshHybrid4D":
        """Name facets, by a test of their centres, by indices or by other names.

        On an extruded mesh, a test that ignores time chooses faces of the 3D mesh.
        """
        lasting = Names({}, {})
        if self._extrusion is not None:
            lasting = lasting_sides(self._extrusion, boundaries, boundaries_only)
        sides = {}
        for name, given in boundaries.items():
            if _checked_name(name) not in lasting.sides:
                given = self.facets_satisfying(given, boundaries_only) if callable(given) else given
                sides[name] = np.unique(sides_of(self, given))
        return self._with_names(lasting, Names(sides, {}))

    @collective
    def with_subdomains(self, subdomains: Mapping[str, Selection]) -> "MeshHybrid4D":
        """Name cells, by a test of their centres, by indices or by a mask.

        On an extruded mesh, a test that ignores time chooses cells of the 3D mesh.
        """
        lasting = Names({}, {})
        if self._extrusion is not None:
            lasting = lasting_cells(self._extrusion, subdomains)
        cells = {
            name: np.unique(self.normalize_elements(given))
            for name, given in subdomains.items()
            if _checked_name(name) not in lasting.cells
        }
        return self._with_names(lasting, Names({}, cells))

    @whole_only
    def with_defaults(self) -> "MeshHybrid4D":
        """Name the walls of the bounding box: left, right, bottom, top, front and back."""
        if self._extrusion is None:
            p = self.p
            x = side_centres(p, self._data.cells, self._data.outer)
        else:
            p = self._extrusion.solid.p
            x = self._extrusion.solid.side_centres(self._extrusion.solid.outer)

        def wall(axis: int, place: float) -> Function:
            return lambda x: abs(x[axis] - place) <= 1e-10 * np.ptp(p[axis])

        tests = {
            name: wall(axis, end(p[axis]))
            for axis, pair in enumerate(_WALLS[: len(p)])
            for name, end in zip(pair, (np.min, np.max), strict=True)
        }
        return self.with_boundaries({name: test for name, test in tests.items() if np.any(test(x))})

    @whole_only
    def with_periodic(self, axes: int | Iterable[int]) -> "MeshHybrid4D":
        """Join the opposite sides of the bounding box along some axes; 3 is time.

        Those sides then share their DOFs, and leave ``"lateral"`` and the default boundary. Points
        beyond them are taken back by whole periods.
        """
        listed = [axes] if isinstance(axes, numbers.Integral) else list(axes)  # type: ignore[arg-type]
        if not all(isinstance(axis, numbers.Integral) and 0 <= int(axis) <= 3 for axis in listed):
            raise ValueError(
                f"axes must be among 0, 1 and 2 for space and 3 for time, not {axes!r}."
            )
        if any(space_dim(self) <= int(axis) < 3 for axis in listed):
            raise ValueError(f"A {space_dim(self)}D mesh has no sides to join along {axes!r}.")
        joined = tuple(sorted({*self.periodic_axes, *map(int, listed)}))
        extrusion = self._extrusion
        if extrusion is None or any(extrusion.passing):
            return self._of(editing.made_periodic(self._data, joined), None, self._solid)
        solid = extrusion.solid
        if in_space := tuple(axis for axis in joined if axis < 3):
            solid = periodic_solid(solid, in_space)
        return self._of(replace(extrusion, solid=solid, cyclic=3 in joined))

    @whole_only
    def restrict(
        self,
        elements: Selection,
        return_mapping: bool = False,
        skip_boundaries: bool = False,
        skip_subdomains: bool = False,
    ) -> "MeshHybrid4D | tuple[MeshHybrid4D, np.ndarray]":
        """Only the chosen cells, in their old order; new walls join the default boundaries.

        With ``return_mapping``, also the old numbers of the remaining vertices.
        """
        keep = mask_of(self.normalize_elements(elements), self.nelements)
        data, vertices = editing.restricted(self._data, keep)
        sides, cells = data.names
        names = Names({} if skip_boundaries else sides, {} if skip_subdomains else cells)
        mesh = self._of(editing.renamed(data, names, None))
        return (mesh, vertices) if return_mapping else mesh

    @whole_only
    def remove_elements(self, elements: Selection) -> "MeshHybrid4D":
        """All but the chosen cells; see `restrict`."""
        gone = mask_of(self.normalize_elements(elements), self.nelements)
        return self._of(editing.restricted(self._data, ~gone)[0])

    @whole_only
    def remove_unused_nodes(self) -> "MeshHybrid4D":
        return self._of(editing.subset(self._data, np.ones(self.nelements, dtype=bool))[0])

    @whole_only
    def remove_duplicate_nodes(self) -> "MeshHybrid4D":
        return self._of(editing.merged(self._data))

    def _moved(self, move: Move, method: str, apart: bool, degree: int = 1) -> "MeshHybrid4D":
        """With the nodes ``move(p)``; ``apart`` promises that it mixes no time with space."""
        if self._extrusion is not None and apart:
            extrusion = moved_apart(self._extrusion, move, method, degree)
            if extrusion is not None:
                return self._of(extrusion)
        return self._with(editing.mapped(self._data, move, method, degree))

    @collective
    def morphed(self, *args: Function | None, degree: int = 1) -> "MeshHybrid4D":
        """Move the vertices: the i-th function of the old ``p`` gives axis i; ``None`` keeps it.

        With ``degree=2``, and on a mesh that is curved already, the middle nodes are moved too, so
        that walls are curved in space and in time.
        """
        if whole_number(degree, "degree", 1) > 2:
            raise ValueError(f"Cells are straight or of degree 2, so degree cannot be {degree}.")
        if len(args) > 4:
            raise ValueError(f"morphed takes at most four functions, one an axis, not {len(args)}.")

        def move(old: np.ndarray) -> np.ndarray:
            p = old.copy()
            for axis, function in enumerate(args):
                if function is not None:
                    p[axis] = sample(function, old, f"The function for {'xyzt'[axis]}")
            return p

        apart = self._extrusion is not None and separable(self._extrusion, args)
        return self._moved(move, "morphed", apart, degree)

    @collective
    def scaled(self, factors: ArrayLike) -> "MeshHybrid4D":
        """Scale by one factor, or by one for each of x, y, z and t."""
        each = np.full(4, factors) if np.ndim(factors) == 0 else factors
        return self._moved(lambda p: p * _four(each, "factors"), "scaled", True)

    @collective
    def translated(self, diffs: ArrayLike) -> "MeshHybrid4D":
        """Shift by one distance for each of x, y, z and t."""
        return self._moved(lambda p: p + _four(diffs, "diffs"), "translated", True)

    @collective
    def mirrored(self, normal: ArrayLike, point: ArrayLike | None = None) -> "MeshHybrid4D":
        """Reflect in the hyperplane through ``point``, by default the origin."""
        n = _four(normal, "normal")
        origin = 0 if point is None else _four(point, "point")
        return self._moved(
            lambda p: p - 2 * n * (n.T @ (p - origin)) / (n.T @ n), "mirrored", n[3, 0] == 0
        )

    @whole_only
    def smoothed(self, fixed_nodes: Selection | None = None) -> "MeshHybrid4D":
        """Move each vertex to the mean of its neighbours; by default the boundary stays."""
        fixed = self.boundary_nodes() if fixed_nodes is None else self.normalize_nodes(fixed_nodes)
        return self._with(editing.smoothed(self._data, self.edges, fixed))


def mesh_from(source: MeshData | Extrusion, solid: Solid | None = None) -> MeshHybrid4D:
    """The mesh of some arrays or of an extrusion, for the layers above."""
    return MeshHybrid4D._of(source, None, solid)


def swept_from(mesh: MeshHybrid4D) -> Solid | None:
    """The 3D mesh of a still domain as it was extruded, before any refinement in space or time."""
    return mesh._solid


def slab_part(
    coarse: MeshHybrid4D,
    refine: Callable[[MeshHybrid4D], MeshHybrid4D],
    check: Callable[[MeshHybrid4D], None],
    comm: Communicator,
) -> MeshHybrid4D:
    """This rank's share of the work on ``refine(coarse)``; ``check`` is shown its whole domain."""
    token = _sharing.set(True)
    try:
        mesh = refine(coarse)
    finally:
        _sharing.reset(token)
    if not isinstance(mesh, MeshHybrid4D):
        check(mesh)
    return mesh._shared_out(check, comm)


def finer(mesh: MeshHybrid4D, data: MeshData) -> MeshHybrid4D:
    """The mesh of some arrays that refine another."""
    return mesh._finer(data)
