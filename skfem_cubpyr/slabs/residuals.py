"""What a product step misses of its equation and its data, as an error of each cell.

The smoothness of a solution cannot tell of a layer or a source that its cells wholly miss.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.mpi import gathered
from ..assembly.assembler import Functions
from ..assembly.kernels import local_vectors
from ..element.function_spaces import Space
from ..element.slots import DT, DX, VALUE
from ..forms.leaves import NORMAL, WEIGHT, unknown_leaves
from ..forms.moving import at_the_nodes, on_moving_wall
from ..forms.resistance import Coefficients, Resistance
from ..geometry.cell_maps import Chunk, cell_sizes, facet_slopes
from ..geometry.quadrature_domains import Domain, cell_domain, collapsed, side_domain
from ..inputs.data import Datum
from ..inputs.loads import Support
from ..inputs.properties import Property
from ..inputs.switches import just_inside
from ..reference.shape import MAX_FACETS, facets
from ..symbolic.formulas import PLACE, Term, names_in, plus
from ..symbolic.intervals import may_jump
from ..topology.cells import mask_of
from ..topology.facets import side_vertices
from .equation import Where
from .hand_over import HandOver
from .integrator import Integrator
from .product import SolvedStep

_HIDDEN = 2.0  # a datum with a peak so many times its cells' polynomials lies within a cell
_FAINT = 1e-4  # of a load's peak, below which its shape does not matter
_SPOT = 5.0  # a spot of some width rises as the error of a cell so many times as wide


class Residuals:
    """Of one step, which ends some ``age`` after the last jump in the data.

    ``errors`` has, for each component, one ``(dim, ncells)`` that is by the axes of cubes.
    """

    def __init__(self, step: SolvedStep, age: float) -> None:
        self.step, self.age, self.steps = step, age, step.steps
        self.equation, self.places = step.steps.equation, step.steps.places
        self.data, self.point = self.places.data, step.last_stage()
        self.errors = np.zeros((len(self.equation.spaces), len(self.data.p), len(self.data.cells)))

    def _on(self, domain: Domain) -> Integrator:
        on = Integrator(Functions(domain, self.steps.dofs), self.equation.parameters)
        return on.moved(self.places.motion, self.point.t or 0.0)

    def _each(self, on: Integrator, terms: Mapping[str, Term]) -> Iterator[tuple]:
        """Some rows, their geometry, and the terms' values there."""
        for rows in on.on.domain.partition():
            chunk = on.on.domain.chunk(rows)
            found = on.coefficients(terms, self.point, rows, chunk)
            yield rows, chunk, {name: found.get(name, np.zeros((1, 1))) for name in terms}

    def _means(self, on: Integrator, term: Term) -> np.ndarray:
        means = np.zeros(len(on.on.domain))
        for rows, chunk, found in self._each(on, {"": term}):
            means[rows] = (found[""] * chunk.dx).sum(axis=0) / chunk.dx.sum(axis=0)
        return means

    def _sizes(self, own: Resistance, domain: Domain) -> tuple[Coefficients, np.ndarray]:
        """Of a domain of one point a row; and each cell's least height, or that above its side."""
        on_sides = domain.which is not None
        terms = {k: self._moved(term) for k, term in own.coefficients(on_sides).items()}
        values, heights = np.zeros((len(terms), len(domain))), np.zeros(len(domain))
        for rows, chunk, found in self._each(self._on(domain), terms):
            values[:, rows] = np.broadcast_arrays(*(v[0] for v in found.values()), rows)[:-1]
            heights[rows] = _height(chunk) if on_sides else cell_sizes(chunk)[0][0]
        return Coefficients(*values), heights

    def _moved(self, term: Term, on_wall: bool = False) -> Term:
        motion = self.places.motion
        if motion is None:
            return term
        return at_the_nodes(on_moving_wall(term) if on_wall and not motion.slides else term)

    def _terms(
        self, own: Resistance, on_wall: bool
    ) -> Iterator[tuple[Where, Integrator | None, Term]]:
        """Those that test a value, each with the integrator of its weight if it has one."""
        for where, form in self.equation.by_weight.items():
            term = form.get((own.test, VALUE), 0.0)
            if term != 0 and where.jump is None and (where.wall is not None) == on_wall:
                has_trial = bool(unknown_leaves(*form.values()))
                on = where.weight and self.steps.at_last_stage(where, has_trial)
                yield where, on or None, self._moved(term, on_wall)

    def _fluxes(self, own: Resistance) -> list[Term] | None:
        """Along each axis, unless weights or a test function's further derivatives are in them."""
        forms = self.equation.forms
        slots = [
            (where.wall, slot) for where, form in forms.items() for a, slot in form if a == own.test
        ]
        in_cells = [form for where, form in forms.items() if where.wall is None]
        fluxes = [plus(form.get((own.test, DX + i), 0.0) for form in in_cells) for i in range(3)]
        is_plain = all(slot < (DT if wall is None else DX) for wall, slot in slots)
        return fluxes if is_plain and WEIGHT not in names_in(*fluxes) else None

    def _enter(self, c: int, cells: np.ndarray, errors: np.ndarray, axes: np.ndarray) -> None:
        """Errors of some cells. A cube's are along the ``axes`` of a mask ``(dim, n)``."""
        is_cube = self.data.cells.kinds(cells) == 0
        axes = np.where(is_cube & axes.any(axis=0), axes, True)
        for row, shares in zip(self.errors[c], axes / axes.sum(axis=0), strict=True):
            np.maximum.at(row, cells, errors * shares)

    def _across(self, sides: np.ndarray) -> np.ndarray:
        """A mask of the axis that crosses each side, if its cell is a cube."""
        return np.arange(len(self.data.p))[:, None] == sides % MAX_FACETS // 2

    def _widths(self, cells: np.ndarray) -> np.ndarray:
        """Along the axes of some cells."""
        widths = np.ones((len(self.data.p), len(cells)))
        for shape, where, columns in self.data.cells.split(cells):
            corners = self.data.corners(shape, columns)
            widths[:, where] = np.linalg.norm(corners[:, shape.frame] - corners[:, :1], axis=0)
        return widths

    def _fixed_sides(self, c: int) -> list[np.ndarray]:
        return [self.places.sides[wall.name] for wall, _ in self.equation.dirichlet[c]]

    def _on_walls(self, own: Resistance, fluxes: list[Term], blind: np.ndarray) -> None:
        """The flux that is missed on the walls that have terms, and on those of ``blind`` cells."""
        terms, outer = list(self._terms(own, True)), self.steps.outer
        named = [self.places.sides[str(where.wall)] for where, _, _ in terms]
        count = MAX_FACETS * len(self.data.cells)
        is_free = ~mask_of(np.concatenate([outer[:0], *self._fixed_sides(own.test)]), count)
        is_read = mask_of(np.concatenate([outer[blind[outer // MAX_FACETS]], *named]), count)
        sides = outer[(is_free & is_read)[outer]]
        rule = collapsed(2 * own.degree - 1)
        missed = np.zeros(count)
        natural = self._moved(plus(n * flux for n, flux in zip(NORMAL, fluxes, strict=False)))
        missed[sides] = self._means(self._on(self.steps.sides(rule, sides)), natural)
        for (where, on, term), members in zip(terms, named, strict=True):
            on = on or self._on(self.steps.sides(rule, members))
            missed[on.on.domain.sides] += self._means(on, term)
            if where.weight is not None:
                self._of_load(own, on, term)
        sizes, heights = self._sizes(own, self.steps.sides(collapsed(1), sides))
        errors = abs(missed[sides]) * sizes.of_flux(own.degree, heights, self.age)
        self._enter(own.component, sides // MAX_FACETS, errors, self._across(sides))

    def _of_load(self, own: Resistance, on: Integrator, term: Term) -> None:
        """What the cells' polynomials miss of a weight, and the peak that even its rule misses."""
        domain, space = on.on.domain, self.equation.spaces[own.test]
        if on.weight is None or len(on.weight) == 1 or not len(domain):
            return
        is_wall, factors = domain.which is not None, np.zeros(len(domain))
        for rows, _, found in self._each(replace(on, weight=None), {"": term}):
            factors[rows] = abs(found[""]).max(axis=0)
        peaks = factors * abs(on.weight).max(axis=0)
        rows = np.flatnonzero(peaks > _FAINT * peaks.max())
        if not len(rows):
            return
        on, peaks, domain = on.only(rows), peaks[rows], domain.only(rows)
        assert on.weight is not None
        rest = factors[rows] * domain.collect_rows(partial(_beyond, space, on.weight))
        if is_wall:
            centres = side_domain(self.data, collapsed(1), domain.sides)
            axes = ~self._across(domain.sides)
        else:
            centres = cell_domain(self.data, collapsed(1), domain.cells)
            axes = _varying_axes(domain, rest)
        sizes = self._sizes(own, centres)[0]
        rise = sizes.of_flux if is_wall else sizes.of_source
        widths = self._widths(domain.cells)
        errors = abs(rest).max(axis=0) * rise(own.degree, (widths * axes).max(axis=0), self.age)
        if on.hidden > _HIDDEN:
            share = 1 / (domain.nq * on.hidden)  # of a row, that the load covers
            spots = _SPOT * (share * domain.sizes()) ** (1 / (len(widths) - is_wall))
            errors = np.maximum(errors, on.hidden * peaks * rise(1, spots, self.age))
        self._enter(own.component, domain.cells, errors, axes)

    def _in_cells(self, own: Resistance, fluxes: list[Term] | None, held: np.ndarray) -> None:
        """The source that is missed in the ``held`` cells, and in all that hide some of a load."""
        terms, cells = list(self._terms(own, False)), np.flatnonzero(held.any(axis=0))
        for _, on, term in terms:
            if on is not None:
                self._of_load(own, on, term)
        if fluxes is None or own.inertia != 0 or not len(cells):
            return
        form = {(own.test, DX + i): flux for i, flux in enumerate(fluxes)}
        divergence = self._moved(self.equation.calculus.strong_residual(form, own.test))
        plain = self._on(cell_domain(self.data, collapsed(2 * own.degree), cells))
        space, is_read = self.equation.spaces[own.test], mask_of(cells, len(self.data.cells))
        moments = np.zeros((space.size(self.data.cells.shapes[0]), len(self.data.cells)))
        for on, term in [(plain, divergence), *((on or plain, term) for _, on, term in terms)]:
            on = on.only(np.flatnonzero(is_read[on.on.domain.cells]))
            for _, chunk, found in self._each(on, {"": term}):
                local = local_vectors(chunk, space, {VALUE: found[""]}) / chunk.dx.sum(axis=0)
                moments[: len(local), chunk.cells] += local
        sizes, heights = self._sizes(own, cell_domain(self.data, collapsed(1), cells))
        errors = abs(moments[:, cells]).sum(axis=0) * sizes.of_source(own.degree, heights, self.age)
        self._enter(own.component, cells, errors, held[:, cells])

    def _blind(self) -> np.ndarray:
        """A mask of the cells with no inner vertex; then the axes across which those are *held*.

        That is by a fixed wall or another material, where no flux tells of a layer.
        """
        data, regions = self.data, self.equation.regions(self.data)
        on_wall = np.zeros(data.nvertices, bool)
        for _, _, verts in side_vertices(data.cells, self.steps.outer):
            on_wall[verts] = True
        region, between = np.zeros(data.nvertices, int), np.zeros(data.nvertices, bool)
        pairs = [(t, regions[data.cells.numbers(shape)]) for shape, t in data.cells.blocks.items()]
        for t, own in pairs:
            region[t] = own
        for t, own in pairs:
            between[t[region[t] != own]] = True
        is_held = between.copy()
        for c in range(len(self.equation.spaces)):
            for sides in self._fixed_sides(c):
                for _, _, verts in side_vertices(data.cells, sides):
                    is_held[verts] = True
        dim = len(data.p)
        found = [np.zeros((1 + dim, 0), bool)]
        for shape, t in data.cells.blocks.items():
            held = np.tile(is_held[t].any(axis=0), (dim, 1))
            if not shape.m:
                faces = is_held[t[[face.verts for face in facets(shape)]]].all(axis=1)
                held = faces.reshape(dim, 2, -1).any(axis=1)
            blind = (on_wall | between)[t].all(axis=0)
            found.append(np.vstack([blind, blind & held]))
        return np.hstack(found)

    def of_equation(self) -> None:
        blind, held = np.split(self.places.kept(Residuals, self._blind), [1])
        for own in self.equation.resistances:
            fluxes = self._fluxes(own)
            if fluxes is not None and any(k != 0 for k in own.stiffness):
                self._on_walls(own, fluxes, blind[0])
            self._in_cells(own, fluxes, held)

    def _misfits(
        self,
        c: int,
        u: np.ndarray,
        domain: Domain,
        given: Callable[[np.ndarray, Chunk], np.ndarray],
    ) -> np.ndarray:
        """Of a component's nodal values, from what they stand for at a domain's points."""
        space, nodes = self.steps.dofs.components[c][:2]

        def misfit(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
            local = u[nodes.blocks[chunk.shape][:, chunk.columns]]
            return given(rows, chunk) - chunk.combine(space, slice(0, 1), local[None])[0, 0]

        return domain.collect_rows(misfit).reshape(domain.nq, len(domain))

    def of_fixed_walls(self, allowed: np.ndarray) -> np.ndarray:
        """Returns the places where their values jump by more than a component is ``allowed``."""
        t = float(just_inside(self.point.t or 0.0, self.point.span))
        jumps = [self.data.p[:, :0]]
        for c, walls in enumerate(self.equation.dirichlet):
            u = self.point.values[None][self.steps.dofs.components[c].dofs]
            for sides, (_, datum) in zip(self._fixed_sides(c), walls, strict=True):
                if len(sides) and (datum.varies or len(walls) > 1):
                    jumps.append(self._of_wall(c, u, sides, datum, t, allowed[c]))
        return np.hstack(gathered(self.data.comm, np.hstack(jumps)))

    def _of_wall(
        self, c: int, u: np.ndarray, sides: np.ndarray, datum: Datum, t: float, allowed: float
    ) -> np.ndarray:
        still = self.steps.sides(collapsed(2 * self.equation.spaces[c].p + 2), sides)
        domain = self._on(still).on.domain
        misfits = abs(self._misfits(c, u, domain, lambda _, chunk: datum.at(at_time(chunk.x, t))))
        self._enter(c, domain.cells, misfits.max(axis=0), ~self._across(sides))
        x = domain.collect(lambda chunk: chunk.x)
        if datum.terms is None or any(may_jump(datum.terms[0], axis) for axis in PLACE):
            return x[:, misfits > allowed]
        # Where walls meet, a node has the value of only one of them.
        verts = np.unique(
            np.concatenate([v.ravel() for *_, v in side_vertices(self.data.cells, sides)])
        )
        x = self.places.at(self.point.t or 0.0).p[:, verts]
        nodes = self.steps.dofs.components[c].nodes.at_vertices(self.data.nvertices)[verts]
        return x[:, abs(datum.at(at_time(x, t)) - u[nodes]) > allowed]

    def of_start(self, hand_over: HandOver) -> None:
        """What is left of the error in interpolating initial values that are functions."""
        own_of = {own.component: own for own in self.equation.resistances}
        for placed in hand_over.placed:
            for c, (start, trace) in enumerate(
                zip(placed.source.starts, placed.traces, strict=True)
            ):
                is_whole = placed.source.cells is None and c in own_of
                if not (is_whole and isinstance(start, Property) and start.varies):
                    continue
                for part in start.parts:
                    cells, p = start.cells(trace.data, part), trace.space.p
                    support = Support(trace.data, cells, p + 2, False)
                    given = support.values_at(part.factor, hand_over.t)
                    u, domain = hand_over.values[c], support.domain
                    misfits = self._misfits(c, u, domain, lambda rows, _, v=given: v[:, rows])  # type: ignore[misc]
                    sizes, heights = self._sizes(
                        own_of[c], cell_domain(self.data, collapsed(1), cells)
                    )
                    errors = abs(misfits).max(axis=0) * sizes.left_of_start(p, heights, self.age)
                    self._enter(c, cells, errors, _varying_axes(domain, misfits))

    def growing(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a scalar: the rate at which a change grows in each cell, and its wavenumber."""
        (own,), count = self.equation.resistances, len(self.data.cells)
        if own.grows == 0:
            return np.zeros(count), np.zeros(count)
        centres = cell_domain(self.data, collapsed(1))
        sizes, grows = self._sizes(own, centres)[0], self._means(self._on(centres), own.grows) > 0
        return grows * sizes.rates, sizes.wavenumbers


def _height(chunk: Chunk) -> np.ndarray:
    """Of each cell, along the normal of its side."""
    return 1 / abs(np.einsum("fic,ic->fc", facet_slopes(chunk), chunk.normal[:, 0])).max(axis=0)


def _beyond(space: Space, values: np.ndarray, rows: np.ndarray, chunk: Chunk) -> np.ndarray:
    """What a space's functions leave of some values at a chunk's points."""
    points = chunk.points
    if (_beyond, space) not in points.cache:
        table = points.table(space)[..., 0, :, :]
        roots = np.sqrt(points.weights)[..., None]
        fit = np.linalg.pinv(roots * table, 1e-10) * roots.swapaxes(-1, -2)
        points.cache[_beyond, space] = np.eye(chunk.nq) - table @ fit
    rest = points.cache[_beyond, space]
    if points.shared:
        return rest @ values[:, rows]
    return np.einsum("cqk,kc->qc", rest[chunk.which], values[:, rows])


def _varying_axes(domain: Domain, values: np.ndarray) -> np.ndarray:
    """A mask of the axes along which values at a collapsed rule's points vary about the most."""
    dim = domain.data.cells.dim
    grid = values.reshape(*[round(domain.nq ** (1 / dim))] * dim, -1)
    changes = np.array(
        [np.ptp(grid, axis=dim - 1 - j).max(axis=tuple(range(dim - 1))) for j in range(dim)]
    )
    return changes >= 0.3 * changes.max(axis=0)
