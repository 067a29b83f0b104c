"""Where an equation's terms are integrated on one mesh, and with which rules."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np

from .._runtime.mpi import gathered
from ..assembly.assembler import Functions
from ..assembly.dofs import HybridDofs
from ..geometry.quadrature_domains import collapsed, side_domain
from ..inputs.loads import Support
from ..inputs.properties import Property
from ..meshing.motion import Motion
from ..reference.shape import MAX_FACETS
from ..topology.mesh_data import MeshData
from .discretisation import Discretisation
from .equation import INTERIOR, Where
from .integrator import Integrator


class Places:
    """``sides`` has those of the walls by name. A 3D mesh may have a ``motion`` in its step."""

    def __init__(
        self,
        dofs: HybridDofs,
        sides: Mapping[str, np.ndarray],
        parameters: Mapping[str, Property],
        method: Discretisation,
        motion: Motion | None = None,
    ) -> None:
        self.dofs, self.data, self.sides = dofs, dofs.data, sides
        self.parameters, self.method = parameters, method
        self.motion = motion
        section = motion.at(motion.times[0]) if motion and not motion.slides else self.data
        self.load_points = max(gathered(self.data.comm, method.load_points(section)))
        self._vectors: dict[Hashable, np.ndarray] = {}
        self._known: dict[tuple, tuple[Support, Integrator]] = {}

    def at(self, t: float) -> MeshData:
        """The mesh at one time."""
        return self.data if self.motion is None else self.motion.at(t)

    def kept(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        """What a front needs in every slab on this mesh."""
        if key not in self._vectors:
            self._vectors[key] = make()
        return self._vectors[key]

    def _points(self, where: Where, has_trial: bool) -> int:
        """A weight that the cells do not resolve must be right against products u·v on a wall."""
        method, weight = self.method, where.weight
        if where.wall == INTERIOR or (weight and (weight.datum.beam or where.wall is None)):
            return self.load_points
        if where.wall is None:
            return method.cell_points()
        return max(method.wall_points(), 2 * method.p + 1 if weight and has_trial else 0)

    def _inner(self, side: int, n: int) -> tuple[Support, Integrator]:
        data = self.data
        pairs = data.facets.sides[:, data.facets.sides[1] >= 0].astype(np.int64)
        support = Support(data, pairs[side], n, True)
        others = side_domain(data, collapsed(2 * n - 1), pairs[1 - side], pairs[side])
        on, across = (Functions(domain, self.dofs) for domain in (support.domain, others))
        return support, Integrator(on, self.parameters, across)

    def support(self, where: Where, has_trial: bool = False) -> Support:
        return self.of(where, has_trial)[0]

    def of(self, where: Where, has_trial: bool = False) -> tuple[Support, Integrator]:
        """For a load, or for a term that ``has_trial`` functions."""
        n, weight = self._points(where, has_trial), where.weight
        key = where.wall, where.side, n, weight and weight.regions and weight[1:]
        if key not in self._known and where.wall == INTERIOR:
            self._known[key] = self._inner(where.side, n)
        elif key not in self._known:
            on_wall = where.wall is not None
            members = self.sides[str(where.wall)] if on_wall else np.arange(len(self.data.cells))
            if weight and weight.regions:
                cells = members // MAX_FACETS if on_wall else members
                members = members[weight.regions.of(self.data)[cells] == weight.region]
            support = Support(self.data, members, n, on_wall)
            on = Functions(support.domain, self.dofs)
            self._known[key] = support, Integrator(on, self.parameters)
        return self._known[key]
