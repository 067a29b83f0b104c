"""What the solvers return."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._mpi import Communicator, check_same, together
from .._settings import real_array
from .._support import UnsupportedError
from .._types import FilePath
from ..assembly.cell_basis import HybridCellBasis
from ..assembly.dofs import HybridDofs
from ..element.elements import ElementHybrid4D
from ..fields.estimator import Estimate
from ..fields.field import Field, ProductField
from ..fields.snapshots import Instant, Snapshot, in_space
from ..formats.archive import Arrays, write_arrays
from ..io.paraview import Step, pyvista_grid
from ..io.series import SeriesWriter, checked_times
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import comm_of
from .gathering import whole_fields
from .archive import packed_fields

if TYPE_CHECKING:
    import pyvista

_SHOWN = ("temperature", "displacement", "velocity")  # a wave's stresses are the solver's own


class SolverStatistics(NamedTuple):
    """What the solver took on a slab, or the most that it took on any."""

    iterations: int = 0
    residual: float = 0.0
    newton_steps: int = 0

    def most(self, other: "Effort") -> "Effort":
        return SolverStatistics(*map(max, self, other))  # type: ignore[arg-type]


class Solution(ABC):
    """A solved problem. Call it with points ``(4, ...)`` for its values there.

    Attributes
    ----------
    basis, mesh
        A scalar basis and its mesh; under MPI, the rank's part.
    u
        The temperature or the displacement, as a DOF vector on ``basis``.
    ndofs
        The number of DOFs of ``u``, over all ranks.
    times
        The times at which slabs meet, with the first and the last.
    iterations, residual
        The most iterations that the linear solver took on a slab, and the largest relative
        residual that it left.
    """

    def __init__(
        self, mesh: MeshHybrid4D, fields: dict[str, Field], statistics: SolverStatistics, intorder: int | None
    ) -> None:
        self.mesh = mesh
        self.iterations, self.residual = statistics[:2]
        self._fields = fields
        self._field = next(iter(fields.values()))
        self._statistics = statistics
        self._intorder = intorder
        self._continues = False

    @cached_property
    def basis(self) -> HybridCellBasis:
        element = ElementHybrid4D(self._field.space.p)
        dofs = HybridDofs(self.mesh, element, limited=False)
        return HybridCellBasis(self.mesh, element, intorder=self._intorder, dofs=dofs)

    def _vector(self, field: Field) -> np.ndarray:
        return field.on_cells() if isinstance(field, ProductField) else field.values

    @cached_property
    def u(self) -> np.ndarray:
        return self._vector(self._field)

    @property
    def ndofs(self) -> int:
        return self._field.ndofs

    @property
    def times(self) -> np.ndarray:
        return self._field.times.copy()

    def __repr__(self) -> str:
        start, end = self._field.span
        return (
            f"<{type(self).__name__}: degree {self._field.space.p}, {self.ndofs:,} DOFs, "
            f"t = {start:g} to {end:g}, {self.iterations} iterations, residual {self.residual:.1e}>"
        )

    def __call__(self, points: ArrayLike) -> np.ndarray:
        check_same(comm_of(self.mesh), "points", np.asarray(points, dtype=float))
        return self._field(points)

    def history(self, points: ArrayLike, times: ArrayLike | None = None) -> np.ndarray:
        """The readings of sensors at ``points``, ``(3, n)``, as ``(ntimes, n)``.

        The ``times`` are by default those at which slabs meet, where the values are best.
        """
        if np.shape(points)[:1] == (4,):
            raise ValueError(
                f"Sensors must have shape (3, n), x, y and z, not {np.shape(points)}. Call the "
                "solution itself for points in space and time."
            )
        x = in_space(points)
        t = self.times if times is None else real_array(times, "times")
        return self._field.history(x.reshape(3, -1), t.ravel()).reshape(t.shape + x.shape[1:])

    def at(self, t: float) -> Callable[[ArrayLike], np.ndarray]:
        """The state at one time, as a function of points ``(3, ...)``; a fourth row is ignored.

        As ``initial``, it restarts a problem on any mesh of the domain, with any clock.
        """
        return state_of(self, float(t), comm_of(self.mesh))

    def to_pyvista(self, t: float) -> "pyvista.UnstructuredGrid":
        """The domain at one time as tetrahedra, with the fields that `save` gives to ParaView.

        Under MPI, it is the rank's part. This needs the extra ``vtk``.
        """
        (step,) = steps_of(self, [float(t)])
        return pyvista_grid(step)

    @abstractmethod
    def _estimated(self) -> Estimate: ...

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

    @abstractmethod
    def _packed(self) -> Arrays:
        """What a file holds besides the mesh and the fields."""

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
                statistics = {"effort": np.array(self._statistics, dtype=float)}
                write_arrays(path, packed_fields(fields) | statistics | self._packed())
        return Path(path)


def steps_of(solution: Solution, times: ArrayLike) -> Iterator[Step]:
    """This rank's slices of all fields that a viewer shows."""
    shown = [(name, field) for name, field in fields_of(solution).items() if name in _SHOWN]
    main = shown[0][1]
    for time in checked_times(times, main.span, main.cyclic):
        slices = {name: field.tetrahedra(time) for name, field in shown}
        p, tets, _ = next(iter(slices.values()))
        values = {name: piece[2][:, None] for name, piece in slices.items()}
        yield Step(time, p.T, tets.T.astype(np.int64), values)


def state_of(solution: Solution, t: float, comm: Communicator | None) -> Snapshot | Instant:
    """All fields at one time: on the cells of the ranks of ``comm``, or else on this rank's."""
    found = {name: field.at(t) for name, field in fields_of(solution).items()}
    state, *others = (s.joined(comm) if isinstance(s, Snapshot) else s for s in found.values())
    state.others = dict(zip(list(found)[1:], others, strict=True))
    return state


def fields_of(solution: Solution) -> dict[str, Field]:
    """The unknowns by name, the temperature or the displacement first."""
    return solution._fields


def mark_continued(solution: Solution, continues: bool) -> None:
    solution._continues = continues


def is_continued(solution: Solution) -> bool:
    """Whether it starts from the state of another solution."""
    return solution._continues


def estimate_of(solution: Solution) -> Estimate:
    return solution._estimate
