"""What the solvers return."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.dependence import at_time
from .._runtime.errors import UnsupportedError
from .._runtime.mpi import Communicator, check_same, gathered, together
from .._runtime.settings import real_array
from .._runtime.types import FilePath
from ..assembly.basis import HybridBasis
from ..assembly.cell_basis import HybridCellBasis
from ..assembly.dofs import HybridDofs
from ..fields.estimator import Estimate, plain_recovery
from ..fields.field import Field, ProductField
from ..fields.lattices import Melted
from ..fields.snapshots import Components, Instant, Snapshot, in_space, stacked
from ..formats.archive import Arrays, write_arrays
from ..io.paraview import Step, pyvista_grid
from ..io.series import SeriesWriter, checked_times
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import comm_of, data_of
from .archive import packed_fields, packed_unknowns
from .gathering import whole_fields
from .pool import Pool, measure_pool, pool_axes
from .unknowns import Unknown, element_of, fields_from

if TYPE_CHECKING:
    import pyvista

_Solution = TypeVar("_Solution", bound="Solution")
Values: TypeAlias = np.ndarray | tuple[np.ndarray, ...]
OfSpace: TypeAlias = Callable[[ArrayLike], np.ndarray]


class SolverStatistics(NamedTuple):
    """What the solver took on a slab, or the most that it took on any."""

    iterations: int = 0
    residual: float = 0.0
    newton_steps: int = 0

    def most(self, other: "SolverStatistics") -> "SolverStatistics":
        return SolverStatistics(*map(max, self, other))  # type: ignore[arg-type]


@dataclass
class Contents:
    """What the package knows of a solution, apart from its mesh and its equation."""

    fields: dict[str, Field]  # the scalar ones
    statistics: SolverStatistics
    unknowns: list[Unknown]
    intorder: int | None = None
    overshoot: float = 0.0  # the most that was cut off at a bound, as a share of the range
    error: float | None = None  # the estimate of a march to an accuracy
    is_continued: bool = False  # from the state of another solution
    melted: Melted | None = None  # of a powder


class Solution:
    """A function of space and time. Call it with points ``(4, ...)`` for its values there.

    The solvers return one, and ``Solution(basis, u)`` makes one of any DOF vector. The values of a
    vector have its components first, and those of a composite element are a tuple.

    Attributes
    ----------
    basis, mesh
        Under MPI, those of the rank's part. A line or a plane has a unit thickness in them.
    u
        The DOF vector on ``basis``: for `Heat` the temperature, and for `Wave` the displacement.
    ndofs
        The number of DOFs of ``u``, over all ranks; on a line or a plane, without the thickness.
    error
        In a march to an accuracy, the estimate of the slab's largest error, with what earlier slabs
        have left, as a share of the range. Otherwise it is ``None``.
    times
        The times at which slabs meet, with the first and the last.
    iterations, residual, newton_steps
        The most iterations that the linear solver took on a slab, the largest relative residual
        that it left, and the most steps of Newton's method.
    """

    _argument = "x"

    def __init__(self, basis: HybridCellBasis, u: ArrayLike) -> None:
        if not isinstance(basis, HybridBasis):
            raise TypeError(f"basis must be a Basis on a 4D mesh, not a {type(basis).__name__}.")
        vector = basis.dofs.checked(np.asarray(u), "u")
        if vector.dtype.kind not in "biufc":
            raise ValueError(f"u must hold numbers, not {vector.dtype}.")
        unknowns, fields = fields_from(basis.dofs, vector)
        self._adopt(basis.mesh, Contents(fields, SolverStatistics(), unknowns))
        vars(self).update(basis=basis, u=vector)

    def _adopt(self, mesh: MeshHybrid4D, contents: Contents) -> None:
        self.mesh, self._contents = mesh, contents
        self.iterations, self.residual, self.newton_steps = contents.statistics
        self._fields, self._unknowns = contents.fields, contents.unknowns
        self._field = next(iter(contents.fields.values()))

    def _components(self, unknown: Unknown) -> list[Field]:
        return [self._fields[name] for name in unknown.components]

    def _each(self, compute: Callable[[Field], np.ndarray]) -> Values:
        """For each unknown, an array with its components first."""
        found = []
        for unknown in self._unknowns:
            parts = [compute(field) for field in self._components(unknown)]
            found.append(stacked(parts, unknown.shape, unknown.is_complex))
        return tuple(found) if len(found) > 1 else found[0]

    @cached_property
    def basis(self) -> HybridCellBasis:
        element = element_of(self._unknowns, self._fields)
        dofs = HybridDofs(self.mesh, element, limited=False)
        return HybridCellBasis(self.mesh, element, intorder=self._contents.intorder, dofs=dofs)

    def _vector(self, field: Field) -> np.ndarray:
        return field.on_cells() if isinstance(field, ProductField) else field.values

    @cached_property
    def u(self) -> np.ndarray:
        if len(self._unknowns) == len(self._unknowns[0].components) == 1:
            return self._vector(self._field)
        found = []
        for unknown in self._unknowns:
            parts = list(map(self._vector, self._components(unknown)))
            found.append(stacked(parts, (prod(unknown.shape),), unknown.is_complex).T.ravel())
        return np.concatenate(found)

    @cached_property
    def ndofs(self) -> int:
        firsts = (unknown.parts[0] for unknown in self._unknowns)
        return sum(field.ndofs for part in firsts for field in self._components(part))

    @property
    def times(self) -> np.ndarray:
        return self._field.times.copy()

    @property
    def error(self) -> float | None:
        return self._contents.error

    def __repr__(self) -> str:
        start, end = self._field.span
        return (
            f"<{type(self).__name__}: degree {self._field.space.p}, {self.ndofs:,} DOFs, "
            f"t = {start:g} to {end:g}, {self.iterations} iterations, residual {self.residual:.1e}>"
        )

    def __call__(self, points: ArrayLike) -> Values:
        check_same(comm_of(self.mesh), "points", np.asarray(points, dtype=float))
        return self._each(lambda field: field(points))

    def history(
        self, points: ArrayLike, times: ArrayLike | None = None, outside: float | None = None
    ) -> Values:
        """The readings of sensors at ``points``, ``(3, n)``, as ``(ntimes, n)``.

        The ``times`` are by default those at which slabs meet, where the values are best. A
        sensor reads ``outside`` where or while there is no material; without it, that is an error.
        """
        if np.shape(points)[:1] == (4,):
            raise ValueError(
                f"Sensors must have shape (3, n), x, y and z, not {np.shape(points)}. Call the "
                "solution itself for points in space and time."
            )
        x = in_space(points, self._field.dim)
        t = self.times if times is None else real_array(times, "times")
        shape = t.shape + x.shape[1:]
        x, t = x.reshape(3, -1), t.ravel()
        imaginary = [f for u in self._unknowns for p in u.parts[1:] for f in self._components(p)]

        def read(field: Field) -> np.ndarray:
            fill = 0.0 if outside is not None and field in imaginary else outside
            return field.history(x, t, fill).reshape(shape)

        return self._each(read)

    def pool(self, t: float, temperature: float, along: ArrayLike | None = None) -> Pool:
        """The ``length``, ``width``, ``depth`` and ``volume`` of all that is hotter at a time.

        The length is measured ``along`` a vector, by default the beam's travel. The depth is along
        the beam, or along z if there is none. Two vectors give both directions.
        """
        field = scalar_field(self, "A pool")
        if field.dim < 3:
            raise UnsupportedError("A pool has a depth, so it needs a 3D mesh or a thickness.")
        t = field.checked_time(t)
        travel, down = self._beam_directions(t)
        along = travel if along is None else along
        if along is None:
            raise ValueError(
                "This solution has no single beam whose travel would give the pool's length. Pass "
                "the direction, as in along=(1, 0, 0)."
            )
        return measure_pool(field, t, temperature, pool_axes(along, down))

    def _beam_directions(self, t: float) -> tuple[np.ndarray | None, np.ndarray]:
        """The direction in which a beam travels, if there is one, and that in which it shines."""
        return None, np.array([0.0, 0.0, 1.0])

    def at(self, t: float) -> OfSpace | tuple[OfSpace, ...]:
        """The state at one time, as a function of points ``(3, ...)``; a fourth row is ignored.

        As ``initial``, it restarts a problem on any mesh of the domain, with any clock.
        """
        state = state_of(self, float(t), comm_of(self.mesh))
        by_name = dict(zip(self._fields, [state, *state.others.values()], strict=True))
        found: list[OfSpace] = []
        for unknown in self._unknowns:
            parts = [by_name[name] for name in unknown.components]
            if unknown.shape or unknown.is_complex:
                found.append(Components(parts, unknown.shape, unknown.is_complex))
            else:
                found.append(parts[0])
        return tuple(found) if len(found) > 1 else found[0]

    def to_pyvista(self, t: float) -> "pyvista.UnstructuredGrid":
        """The domain at one time as tetrahedra, with the fields that `save` gives to ParaView.

        Under MPI, it is the rank's part. This needs the extra ``vtk``.
        """
        (step,) = steps_of(self, [float(t)])
        return pyvista_grid(step)

    def _estimated(self) -> Estimate:
        """The error of the unknowns that evolve; of several, each relative to its own norm."""
        data = data_of(self.mesh)
        found = []
        for unknown in (unknown for unknown in self._unknowns if unknown.evolves):
            fields = self._components(unknown)
            dofs = HybridDofs(data, fields[0].dofs.element, limited=False)
            found.append(plain_recovery(dofs, list(map(self._vector, fields))))
        if len(found) == 1:
            return found[0]
        squares = np.sum([part.squares / (part.norm**2 or 1) for part in found], axis=0)
        return Estimate(squares, len(found) ** 0.5)

    def _consolidation(self) -> OfSpace | None:
        """How dense its powder is at some points, if it has any."""
        return None

    def _shown(self) -> list[Unknown]:
        """What a viewer gets."""
        return [part for unknown in self._unknowns for part in unknown.parts]

    @cached_property
    def _estimate(self) -> Estimate:
        if comm_of(self.mesh) is not None:
            raise UnsupportedError(
                "A part has no error indicators; adapt the mesh before distribute()."
            )
        return self._estimated()

    def error_indicators(self) -> np.ndarray:
        """An estimate of the error on each cell, in the energy norm; their squares add up."""
        return np.sqrt(self._estimate.squares)

    def _packed(self) -> Arrays:
        """What a file holds besides the mesh and the fields."""
        return packed_unknowns(self._unknowns, self._fields)

    def save(self, path: FilePath, times: ArrayLike | None = None) -> Path:
        """Write ``.pvd`` or ``.xdmf`` for ParaView, or ``.npz`` for `load_solution`.

        For ParaView, ``times`` are by default those at which slabs meet. An ``.npz`` file holds
        the whole solution. A failure leaves an older file as it was. Returns the file to open.
        """
        comm = comm_of(self.mesh)
        suffix = Path(path).suffix.lower()
        if suffix not in ("", ".pvd", ".xdmf", ".npz"):
            raise ValueError(f"A solution is saved as .pvd, .xdmf or .npz, not as {suffix}.")
        if suffix != ".npz":
            writer = SeriesWriter(path)
            writer.write(steps_of(self, self.times if times is None else times), comm)
            return writer.index
        if times is not None:
            raise ValueError("An .npz file holds the whole solution; leave times out.")
        with together(comm):
            if fields := whole_fields(self._fields):
                statistics = {"effort": np.array(self._contents.statistics, dtype=float)}
                write_arrays(path, packed_fields(fields) | statistics | self._packed())
        return Path(path)


def scalar_field(solution: Solution, what: str) -> Field:
    """The values of a solution that has one number at each point."""
    contents = contents_of(solution)
    unknown, *others = contents.unknowns
    if others or unknown.shape:
        raise ValueError(
            f"{what} needs a single scalar field; make a Solution of one part of basis.split(u)."
        )
    if unknown.is_complex:
        raise ValueError(f"{what} needs a real field; make a Solution of u.real or of abs(u).")
    return next(iter(contents.fields.values()))


def steps_of(solution: Solution, times: ArrayLike) -> Iterator[Step]:
    """This rank's slices of all fields that a viewer shows."""
    fields = fields_of(solution)
    main = next(iter(fields.values()))
    for time in checked_times(times, main.span, main.cyclic):
        values = {}
        for unknown in solution._shown():
            slices = [fields[name].tetrahedra(time) for name in unknown.components]
            values[unknown.name] = np.transpose([piece[2] for piece in slices])
        p, tets, _ = slices[0]
        if (consolidation := consolidation_of(solution)) is not None:
            found = [consolidation(at_time(own, time)) for own in gathered(main.comm, p)]
            values["consolidated"] = found[main.comm.rank if main.comm else 0][:, None]
        yield Step(time, p.T, tets.T, values)


def make_solution(
    kind: type[_Solution],
    mesh: MeshHybrid4D,
    fields: dict[str, Field],
    statistics: SolverStatistics,
    intorder: int | None = None,
    unknowns: list[Unknown] | None = None,
) -> _Solution:
    """A solution of some scalar fields. Without ``unknowns``, it has the first one's values."""
    solution = object.__new__(kind)
    unknowns = unknowns or [Unknown(next(iter(fields)), ())]
    solution._adopt(mesh, Contents(fields, statistics, unknowns, intorder))
    return solution


def relocated(solution: _Solution, mesh: MeshHybrid4D, fields: list[Field]) -> _Solution:
    """The same solution in another numbering."""
    other = copy(solution)
    for computed in ("basis", "u", "ndofs"):
        vars(other).pop(computed, None)
    named = dict(zip(fields_of(solution), fields, strict=True))
    other._adopt(mesh, replace(contents_of(solution), fields=named))
    return other


def state_of(solution: Solution, t: float, comm: Communicator | None) -> Snapshot | Instant:
    """All fields at one time: on the cells of the ranks of ``comm``, or else on this rank's."""
    found = {name: field.at(t) for name, field in fields_of(solution).items()}
    state, *others = (s.joined(comm) if isinstance(s, Snapshot) else s for s in found.values())
    state.others = dict(zip(list(found)[1:], others, strict=True))
    if (melted := contents_of(solution).melted) is not None:
        state.melted = melted.until(t)
    return state


def consolidation_of(solution: Solution) -> OfSpace | None:
    return solution._consolidation()


def contents_of(solution: Solution) -> Contents:
    """The one way in, for the layers above."""
    return solution._contents


def fields_of(solution: Solution) -> dict[str, Field]:
    """The scalar fields by name."""
    return contents_of(solution).fields


def estimate_of(solution: Solution) -> Estimate:
    return solution._estimate
