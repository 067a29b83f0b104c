"""Waves on one slab of any cells: the first-order system, and from it the displacement."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from skfem import ElementVector

from ..._runtime.dependence import at_time
from ..._runtime.errors import point_text
from ..._runtime.mpi import gathered, summed
from ..._runtime.support import batches
from ...assembly.assembler import Functions, evaluate
from ...assembly.dofs import HybridDofs
from ...assembly.kernels import local_vectors
from ...element.function_spaces import Lagrange
from ...element.slots import VALUE
from ...fields.snapshots import Snapshot
from ...forms.leaves import Weak
from ...geometry.cell_maps import Chunk, Points, at_points
from ...geometry.locate import locate
from ...geometry.patches import gauss
from ...geometry.quadrature_domains import Domain, cell_domain, collapsed, side_domain
from ...inputs.data import Datum
from ...inputs.initial import Start
from ...inputs.integrals import clock
from ...inputs.loads import Support
from ...inputs.properties import Property
from ...inputs.walls import Dirichlet, just_inside
from ...linalg.products import drop_rounding
from ...reference.shape import MAX_FACETS, lattice
from ...results.solution import SolverStatistics
from ...slabs.discretisation import Discretisation
from ...slabs.general_history import RepeatedSlabs, Slab, Solver
from ...slabs.hand_over import HandOver, Source
from ...slabs.integrator import Integrator, Point
from ...topology.facets import split_sides
from .form import KNOWN, MACH, forms_of
from .inputs import Emitter, WaveInputs

# The walls that are neither fixed nor absorbing, under a name that no user can give.
RIGID = "\0rigid"
STRESSES = ("stress_x", "stress_y", "stress_z")


class Systems(NamedTuple):
    """What congruent slabs share."""

    waves: Solver
    start: csr_matrix
    displacement: Solver
    laplacian: csr_matrix


def _gradient_on_facets(
    values_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    p: int,
    sides: np.ndarray,
    chunk: Chunk,
) -> np.ndarray:
    """The gradient of an interpolant of degree p + 1 on facets; it is right along them only.

    ``values_at`` takes points ``(4, n)`` and their cells.
    """
    nodes = lattice(chunk.shape, p + 1)
    node, column = np.nonzero(nodes.masks[:, None] >> sides % MAX_FACETS & 1)
    x = Chunk(chunk.data, Points(chunk.shape, nodes.points / (p + 1)), chunk.columns).x
    values = np.zeros(x.shape[1:])
    values[node, column] = values_at(x[:, node, column], chunk.cells[column])
    return chunk.field(Lagrange(p + 1), values[None])[1][0]


class WaveSlab:
    """``slab`` has the scalar DOFs, and ``system`` the four components (v, s) of each."""

    def __init__(
        self,
        wave: WaveInputs,
        parameters: Mapping[str, Property],
        method: Discretisation,
        slab: Slab,
    ) -> None:
        self.wave, self.parameters, self.method, self.slab = wave, parameters, method, slab
        self.forms, self.point = forms_of(method.p), Point(slab.span)
        self.medium = wave.medium
        self.data = slab.data
        self.sides = slab.data.names.sides
        dofs = HybridDofs(slab.data, ElementVector(slab.dofs.element, 4))
        self.system = Slab(dofs, slab.numbers[:0], slab.span)
        self.cells = cell_domain(self.data, collapsed(2 * method.cell_points() - 1))

    def _on(self, domain: Domain, slab: Slab | None = None) -> Integrator:
        return Integrator(Functions(domain, (slab or self.system).dofs), self.parameters)

    def _on_sides(self, sides: np.ndarray) -> Domain:
        n = max(self.method.cell_points(), self.method.p + 1 + (not self.data.affine))
        return side_domain(self.data, collapsed(2 * n - 1), sides)

    def _check_walls(self, walls: Domain) -> None:
        on = self._on(walls)
        for rows in walls.partition():
            chunk = walls.chunk(rows)
            ratio = on.coefficients({0: MACH}, self.point, rows, chunk).get(0, np.zeros((1, 1)))
            if (ratio >= 1).any():
                x = chunk.corners[:, 0, ratio.max(axis=0).argmax()]
                raise ValueError(
                    f"A wall near {point_text(x[:3])} at t = {x[3]:.6g} moves "
                    f"{ratio.max():.3g} times as fast as the wave. Walls must be slower than speed."
                )

    def _initial_stress(self, initial: Start) -> np.ndarray:
        """At each node, the mean of K∇u over its initial facets, ``(n, 3)``."""
        p = self.method.p
        start = self.sides["initial"]
        nodes = self.slab.dofs.components[0].nodes
        sums = np.zeros((4, nodes.total))

        def values_at(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            if isinstance(initial, Snapshot):
                return initial(x)
            return initial.at(x[:, None], self.data, cells)[0]

        for shape, f, where, columns in split_sides(self.data.cells, start):
            local = np.flatnonzero(lattice(shape, p).masks >> f & 1)
            y = lattice(shape, p).points[:, local] / p
            # A hair inside the facet, a gradient at an apex is the limit along this facet, and a
            # coefficient that jumps takes this cell's value.
            points = Points(shape, y + 1e-9 * (y.mean(axis=1, keepdims=True) - y))
            for part in batches(len(columns), 1024):
                chunk = Chunk(self.data, points, columns[part])
                slope = _gradient_on_facets(values_at, p, start[where[part]], chunk)[:3]
                places = nodes.blocks[shape][np.ix_(local, columns[part])]
                stress = self.medium.stiffness(chunk) * slope
                for total, values in zip(sums, [*stress, 1], strict=True):
                    np.add.at(total, places, values)
        *totals, counts = map(self.slab.whole, sums)
        return np.transpose(totals / np.maximum(counts, 1))

    def initial_state(self, displacement: Start, velocity: Start) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the nodes on the boundary "initial", and u, v and s there, ``(n, 5)``."""
        carried = displacement.others if isinstance(displacement, Snapshot) else {}
        stresses = [s for s in map(carried.get, STRESSES) if isinstance(s, Snapshot)]
        starts = [displacement, velocity, *stresses]
        source = Source(starts, self.sides["initial"])
        hand_over = HandOver([self.slab] * len(starts), [source], self.slab.span)
        state = np.zeros((self.slab.dofs.N, 5))
        state[:, : len(starts)] = np.transpose(hand_over.values)
        if not stresses and summed(self.slab.comm, len(self.sides["initial"])):
            state[:, 2:] = self._initial_stress(displacement)
        return hand_over.reached[0], state

    def _systems(self, bottom: np.ndarray, fixed: np.ndarray) -> Systems:
        forms, point = self.forms, self.point
        start = self._on(self._on_sides(bottom)).matrix(forms.start, point)
        conditions = [(RIGID, forms.rigid)]
        conditions += [(wall.name, forms.absorbing) for wall in self.wave.absorbing]
        conditions += [(wall.name, forms.fixed) for wall, _ in self.wave.dirichlet]
        matrix = start
        for name, condition in conditions:
            walls = self._on_sides(self.sides[name])
            self._check_walls(walls)
            matrix = matrix + self._on(walls).matrix(condition, point)
        matrix = matrix + self._on(self.cells).matrix(forms.cells, point)
        drop_rounding(matrix)
        waves = self.system.solver(matrix, ~self.system.unused, "none")
        del matrix
        laplacian = self._on(self.cells, self.slab).matrix(forms.fit, point)
        return Systems(waves, start, self.slab.solver(laplacian, ~fixed, "none"), laplacian)

    def _holders(self, emitter: Emitter, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a source lies at some times, on one rank, and −1 for the cell on the others.

        The test function jumps between cells, so a source on a facet is nudged off it.
        """
        comm = self.slab.comm
        nudge = 1e-8 * np.array([1, 0.61, 0.37]) * [np.ptp(self.data.span(i)) for i in range(3)]
        cells, y = np.full(len(t), -1), np.zeros((4, len(t)))
        lost = np.ones(len(t), dtype=bool)
        for signs in [*product((1, -1), repeat=3), (0, 0, 0)]:
            if lost.any() and len(self.data.cells):
                place = emitter.place + (nudge * signs)[:, None]
                x = at_time(place.repeat(lost.sum(), axis=1), t[lost])
                cells[lost], y[:, lost] = locate(self.data, x)
            found = np.array(gathered(comm, cells >= 0))
            cells[found.argmax(axis=0) != (comm.rank if comm else 0)] = -1
            lost = found.sum(axis=0) == 0
        if lost.any():
            raise emitter.refusal(f" at t = {t[lost.argmax()]:.6g}")
        return cells, y

    def _emitted(self, emitter: Emitter) -> np.ndarray:
        """The load of a point source, along its line through the slab."""
        of_ranks = gathered(self.slab.comm, np.unique(self.data.p[3]))
        levels = np.unique(np.concatenate([self.slab.span, *of_ranks]))
        ends = levels if len(levels) <= 65 else np.linspace(*self.slab.span, 65)
        ends = ends[np.diff(ends, prepend=-np.inf) > 1e-9 * np.ptp(ends)]
        s, w = gauss(0, self.method.p + 3)
        t = (ends[:-1, None] + np.outer(np.diff(ends), s)).ravel()
        signal = [clock(emitter.signal, emitter.place, span, len(s)) for span in pairwise(ends)]
        impulses = (np.outer(np.diff(ends), w) * signal).ravel()
        cells, y = self._holders(emitter, t)
        mine = np.flatnonzero(cells >= 0)
        load = np.zeros((self.slab.dofs.N, 4))
        space, nodes = self.slab.dofs.components[0][:2]
        for shape, where, columns in self.data.cells.split(cells[mine]):
            chunk = at_points(self.data, shape, columns, y[:, mine[where]])
            test = self._on(self.cells).coefficients(self.forms.force, self.point, where, chunk)
            for (component, slot), factor in test.items():
                local = local_vectors(
                    chunk, space, {slot: impulses[mine[where]] / chunk.dx * factor}
                )
                np.add.at(load[:, component], nodes.blocks[shape][:, columns], local)
        return load.ravel()

    def _spread(self, support: Support, datum: Datum, test: Weak) -> np.ndarray:
        domain, values = support.loaded(datum, self.slab.span)
        return replace(self._on(domain), weight=values).vector(test, self.point)

    def _fixed_load(self, datum: Datum, sides: np.ndarray) -> np.ndarray:
        def values_at(x: np.ndarray, _: np.ndarray) -> np.ndarray:
            return datum.at(at_time(x[:3], just_inside(x[3], self.slab.span)))

        def slope(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
            return _gradient_on_facets(values_at, self.method.p, sides[rows], chunk)

        point = replace(self.point, known={KNOWN: slope})
        return self._on(self._on_sides(sides)).vector(self.forms.fixed_load, point)

    def _load(self) -> np.ndarray:
        wave = self.wave
        load = sum(map(self._emitted, wave.emitters), np.zeros(self.system.dofs.N))
        n = max(gathered(self.slab.comm, self.method.load_points(self.data)))
        for part in wave.source.parts:
            if not part.factor.is_zero:
                support = Support(self.data, wave.source.cells(self.data, part), n, False)
                load += self._spread(support, part.factor, self.forms.force)
        for wall, datum in wave.neumann:
            sides = self.sides[wall.name]
            rigid = np.isin(sides, self.sides[RIGID])
            # On an absorbing wall, a force sends in half the wave that it does on a rigid one.
            for share, chosen in ((1.0, sides[rigid]), (0.5, sides[~rigid])):
                support = Support(self.data, chosen, self.method.wall_points(), True)
                load += share * self._spread(support, datum, self.forms.driven)
        for wall, datum in wave.dirichlet:
            if datum.varies:
                load += self._fixed_load(datum, self.sides[wall.name])
        return load

    def solve(
        self,
        repeats: RepeatedSlabs[Systems],
        started: np.ndarray,
        start: np.ndarray,
        floor: np.ndarray,
        guess: np.ndarray | None,
    ) -> tuple[np.ndarray, SolverStatistics]:
        """u, v and s at all nodes, ``(n, 5)``, from those at the nodes that are ``started``."""
        slab = self.slab
        options = self.method.options
        medium = self.medium
        dirichlet = Dirichlet(slab, [(self.sides[w.name], d) for w, d in self.wave.dirichlet])
        wall, on_walls = dirichlet.wall, dirichlet.values(slab.span)
        fixed = started | (wall > 0) | slab.unused
        bottom = np.concatenate([floor, self.sides["initial"]])
        t = slab.span[0]
        steady = all(c.is_steady(self.data, t) for c in medium.coefficients)
        build = partial(self._systems, bottom, fixed)
        systems = repeats.get(slab, [bottom, np.flatnonzero(fixed)], steady, build)

        load = self.system.whole(self._load() + systems.start @ start[:, 1:].ravel())
        waves = systems.waves(load, options, None if guess is None else guess[:, 1:].ravel())

        dofs = self.system.dofs

        def waves_at(_: np.ndarray, chunk: Chunk) -> np.ndarray:
            return evaluate(dofs, dofs.fields[0], chunk, waves.u, [VALUE])[:, 0]

        point = replace(self.point, known={KNOWN: waves_at})
        gradient = self._on(self.cells, slab).vector(self.forms.fit_load, point)
        # Only differences count, so the solver's tolerance should not be spent on a common level.
        level = slab.mean(start[:, 0], started)
        u = np.where(wall > 0, on_walls, np.where(started, start[:, 0], level))
        load = slab.whole(gradient - systems.laplacian @ u)
        fit = systems.displacement(load, options, None)
        statistics = SolverStatistics(waves.iterations, max(waves.residual, fit.residual))
        return np.column_stack([u + fit.u, waves.u.reshape(-1, 4)]), statistics
