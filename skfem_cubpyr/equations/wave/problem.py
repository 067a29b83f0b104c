"""`Wave` and `solve_wave`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from inspect import Signature, signature
from typing import TypeAlias

from numpy.typing import ArrayLike

from ..._runtime.mpi import together
from ..._runtime.types import Coefficient, Scalar
from ...marching.problem import Problem
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import comm_of
from ...slabs.discretisation import Discretisation
from .inputs import PointSource, carried_velocity
from .run import WaveRun
from .solution import WaveSolution

_Source: TypeAlias = Coefficient | PointSource | Sequence[Coefficient | PointSource]


@dataclass(frozen=True, eq=False)
class Wave(Problem[WaveSolution]):
    """The problem ``ρ (∂²u/∂t² + damping · ∂u/∂t) − div(ρ speed² ∇u) = source``.

    ρ is the density, and data are given as for `Heat`. A wall that no condition names is rigid:
    ∂u/∂n = 0. Walls may move, more slowly than the wave. Any ratio of time step to cell size is
    stable.

    Parameters
    ----------
    source
        It may also be a `PointSource`, or a list of those.
    initial, initial_velocity
        u and ∂u/∂t at the start. ``initial=solution.at(t)`` brings its own velocity, unless
        ``initial_velocity`` is given with it. One that ``dataclasses.replace`` copies is dropped.
    dirichlet
        The displacement, by boundary name.
    neumann
        The force per area, ``ρ speed² ∂u/∂n``, by boundary name.
    absorbing
        The names of walls that let a wave out; one that arrives head-on leaves whole.

    Examples
    --------
    >>> solution = Wave(density=3.0, initial_velocity=2.0).solve(MeshHybrid4D())
    >>> solution.energy([0, 1]).round(9)
    array([6., 6.])
    """

    degree: int = 1
    speed: Coefficient = 1.0
    source: _Source = 0.0
    initial: Coefficient | ArrayLike = 0.0
    initial_velocity: Coefficient | ArrayLike = 0.0
    dirichlet: Mapping[str, Scalar] | None = None
    _: KW_ONLY
    density: Coefficient = 1.0
    damping: Coefficient = 0.0
    neumann: Mapping[str, Scalar] | None = None
    absorbing: Collection[str] | None = None
    intorder: int | None = None
    tol: float = 1e-8
    maxiter: int = 3000
    # `dataclasses.replace` copies this pair, which shows what it has changed.
    _start: tuple[object, object] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        old_initial, old_velocity = self._start or (self.initial, None)
        restarted = self.initial is not old_initial and carried_velocity(self.initial) is not None
        if restarted and self.initial_velocity is old_velocity:
            object.__setattr__(self, "initial_velocity", 0.0)
        object.__setattr__(self, "_start", (self.initial, self.initial_velocity))
        self._run()

    def _run(self) -> WaveRun:
        method = Discretisation.checked(self.degree, self.intorder, self.tol, self.maxiter)
        return WaveRun(vars(self), method)


# The pair is no argument of the user's, so neither `help` nor the manual shows it.
_PUBLIC = [p for p in signature(Wave).parameters.values() if not p.name.startswith("_")]
Wave.__signature__ = Signature(_PUBLIC)  # type: ignore[attr-defined]


def solve_wave(
    mesh: MeshHybrid4D,
    degree: int = 1,
    speed: Coefficient = 1.0,
    source: _Source = 0.0,
    initial: Coefficient | ArrayLike = 0.0,
    initial_velocity: Coefficient | ArrayLike = 0.0,
    dirichlet: Mapping[str, Scalar] | None = None,
    *,
    density: Coefficient = 1.0,
    damping: Coefficient = 0.0,
    neumann: Mapping[str, Scalar] | None = None,
    absorbing: Collection[str] | None = None,
    intorder: int | None = None,
    tol: float = 1e-8,
    maxiter: int = 3000,
) -> WaveSolution:
    """``Wave(...).solve(mesh)``; `Wave` describes the arguments."""
    arguments = {name: value for name, value in locals().items() if name != "mesh"}
    with together(comm_of(mesh)):
        return Wave(**arguments).solve(mesh)
