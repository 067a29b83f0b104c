"""The equations of one slab, for the change from its first iterate."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from .._runtime.mpi import gathered
from ..forms.leaves import Law
from ..linalg.linear import Options
from ..linalg.shared import SharedDofs
from ..symbolic.formulas import Formula
from .blocks import Block, Linearised, LinearSolver, Pointwise, product
from .equation import Equation, Label
from .gauges import Gauges
from .nodal_laws import NodalLaw
from .scales import Scales, field_numbers

ROUNDINGS = 16  # that each term of a residual may have suffered
NOISE = ROUNDINGS * np.finfo(float).eps
_ARRIVED = 1e-8  # of the largest change


class NotFiniteError(ValueError):
    def __init__(self, *message: str) -> None:
        default = "The form is NaN or infinite at the start of a slab; check initial and the data."
        super().__init__(*message or [default])


class State(NamedTuple):
    change: np.ndarray  # from the first iterate
    r: np.ndarray  # the right-hand side minus the left, over all ranks
    norm: float
    flows: dict[Label, np.ndarray]  # this rank's terms of r
    values: Mapping[Law, np.ndarray]  # of the unknowns, and of each law


class Assembled(NamedTuple):
    """What a stepper makes of an equation on one slab. Vectors hold one stage after another."""

    shared: SharedDofs
    stages: int
    blocks: list[Block]
    loads: list[tuple[Label, np.ndarray]]
    pointwise: Pointwise | None
    laws: list[Formula]
    solver: LinearSolver
    functions_of_time: Callable[[int], np.ndarray]  # a basis of those of a degree, at each DOF
    # Amounts that labels pass to each other on this rank, and which so are in no equation.
    passed: Sequence[tuple[Label, float]] = ()


class System:
    """``first`` is the first iterate, which has the values of the DOFs that are not ``free``."""

    def __init__(
        self, equation: Equation, assembled: Assembled, first: np.ndarray, free: np.ndarray
    ) -> None:
        self.equation, self.assembled, self.free = equation, assembled, free
        self.shared, self.blocks = assembled.shared, assembled.blocks
        self.total, self.whole = self.shared.total, self.shared.whole
        self.is_scalar = len(equation.spaces) == 1
        self.linear = not (assembled.laws or assembled.pointwise)
        self.laws = {law: self._nodal(law) for law in assembled.laws}
        self.weights = np.ones(len(first))  # of the residual, as it was last measured
        self.scales: Scales | None = None
        self.gauges: Gauges | None = None
        self._jacobian: tuple[np.ndarray | None, list[Linearised]] = None, []
        self._sizes: dict[int, np.ndarray] = {}
        self.restart(first)

    def _nodal(self, law: Formula) -> NodalLaw:
        used = None
        if self.is_scalar and self.assembled.pointwise is None:
            own = [block.matrix.sizes for block in self.blocks if block.key.law is law]
            used = self.whole(sum(own[1:], own[0])) > 0
        slopes = [self.equation.laws.slope(law, leaf) for leaf in law.leaves]
        return NodalLaw(law, slopes, self.shared.dofs, self.assembled.stages, used)

    def restart(self, first: np.ndarray) -> None:
        """What is linear acts on the change alone, which keeps its digits beside a large level."""
        self.first = first
        self.loads: dict[Label, np.ndarray] = defaultdict(lambda: np.zeros(len(first)))
        for label, load in self.assembled.loads:
            self.loads[label] += load
        for block in self.blocks:
            known = first - block.origin
            if block.key.law is None and known.any():
                self.loads[block.key.where.label] -= block.matrix @ known

    def widened(self, width: float) -> "System":
        """With no store steeper than it is on average over such a range of its values."""
        other = copy(self)
        other.laws = {law: copy(nodal) for law, nodal in self.laws.items()}
        for nodal in other.stores:
            nodal.width = width
        other._jacobian = None, []
        return other

    @property
    def stores(self) -> list[NodalLaw]:
        """The laws of one argument that have a time derivative."""
        stored = {key.law for key in self.equation.starts}
        return [nodal for law, nodal in self.laws.items() if law in stored and len(law.leaves) == 1]

    def norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.total(values * values)))

    def state(self, change: np.ndarray, weights: np.ndarray) -> State:
        u = self.first + change
        values: dict[Law, np.ndarray] = {None: u}
        values |= {law: nodal.values(u) for law, nodal in self.laws.items()}
        flows = defaultdict(lambda: np.zeros(len(u)), self.loads)
        has_changed = change.any()
        for (where, law, _), matrix, origin, *_ in self.blocks:
            if law is not None:
                flows[where.label] = flows[where.label] - matrix @ (values[law] - origin)
            elif has_changed:
                flows[where.label] = flows[where.label] - matrix @ change
        if self.assembled.pointwise is not None:
            for label, flow in self.assembled.pointwise.flows(values):
                flows[label] = flows[label] - flow
        r = self.whole(sum(flows.values(), np.zeros(len(u))))
        r = r if self.gauges is None else self.gauges.balanced(r)
        return State(change, r, self.norm(weights * r), dict(flows), values)

    def _linearised(
        self, block: Block, slopes: Mapping[Formula, list[np.ndarray]]
    ) -> list[Linearised]:
        if block.key.law is None:
            return [Linearised(block)]
        nodal, found = self.laws[block.key.law], []
        for k, (component, own) in enumerate(zip(nodal.components, slopes[nodal.law], strict=True)):
            columns = None
            if k:
                columns = np.arange(len(own), dtype=np.int32)
                columns[nodal.nodes] = nodal.arguments[k]
            found.append(Linearised(block, own, component, columns))
        return found

    def jacobian(self, state: State, assemble: bool = True) -> list[Linearised]:
        """Unless it may ``assemble`` them, the pointwise terms keep their last derivatives."""
        at, jacobian = self._jacobian
        pointwise = self.assembled.pointwise
        if jacobian and (self.linear or at is state.change or (pointwise and not assemble)):
            return jacobian
        del jacobian
        self._jacobian = None, []  # which frees the old matrices first
        blocks = self.blocks
        if pointwise:
            self._sizes = {}
            blocks = blocks + pointwise.blocks(state.values)
        slopes = {law: nodal.slopes(state.values[None]) for law, nodal in self.laws.items()}
        jacobian = [part for block in blocks for part in self._linearised(block, slopes)]
        self._jacobian = state.change, jacobian
        return jacobian

    def block_sizes(self, block: Block) -> np.ndarray:
        """The sums of each row's magnitudes over all ranks, in the columns of each field."""
        if id(block) not in self._sizes:
            count, sizes = len(self.shared.dofs.fields), block.matrix.sizes[None]
            if count > 1:
                sizes = block.matrix.sizes_by(field_numbers(self.shared), count)
            self._sizes[id(block)] = np.array([self.whole(size) for size in sizes])
        return self._sizes[id(block)]

    def largest(self, values: np.ndarray) -> float:
        return max(gathered(self.shared.comm, abs(values).max(initial=0)))

    def _through_law(self, part: Linearised, values: np.ndarray) -> np.ndarray:
        """The sizes of a block's rows, times those of some values of its law."""
        sizes = self.block_sizes(part.block).sum(axis=0)
        return sizes * (abs(values) if self.is_scalar else self.largest(values))

    def _field_of(self, component: int) -> int:
        return sum(field.components.stop <= component for field in self.shared.dofs.fields)

    def row_sizes(self, jacobian: list[Linearised]) -> np.ndarray:
        """`block_sizes` of a Jacobian."""
        sizes = np.zeros((len(self.shared.dofs.fields), len(self.first)))
        for part in jacobian:
            if part.slopes is None:
                sizes += self.block_sizes(part.block)
            else:
                sizes[self._field_of(part.component)] += self._through_law(part, part.slopes)
        return sizes

    def _is_sensible(self, part: Linearised) -> bool:
        """Latent stores and the laws of walls must not make their nodes count less."""
        where, law, _ = part.block.key
        return law is None or not (where.wall is not None or self.equation.laws.is_latent(law))

    def base_weights(self, state: State) -> np.ndarray:
        """Under these, a scalar's residual does not depend on units; fixed DOFs have none."""
        sizes = self.row_sizes(list(filter(self._is_sensible, self.jacobian(state))))
        if not np.isfinite(self.total(sizes.sum(axis=0) + state.r * self.free)):
            raise NotFiniteError
        if len(sizes) > 1:
            self.scales = Scales(self.shared, sizes, self.free)
            return self.scales.base
        return self.free / np.sqrt(np.where(sizes[0] > 0, sizes[0], 1))

    def noise(self, state: State) -> np.ndarray:
        """The residual that rounding alone can cause."""
        u = state.values[None]
        noise = np.zeros(len(u))
        for part in self.jacobian(state, assemble=False):
            if part.slopes is not None:
                rounded = abs(part.slopes * u) + abs(state.values[part.block.key.law])
                noise += self._through_law(part, rounded)
                continue
            sizes = self.block_sizes(part.block)
            values = self.first - part.block.origin + state.change
            if self.scales is None:
                noise += sizes[0] * abs(values)
            else:
                fields = (values[self.scales.fields == f] for f in range(len(sizes)))
                noise += np.fromiter(map(self.largest, fields), float) @ sizes
        return NOISE * noise

    def find_gauges(self, state: State, weights: np.ndarray) -> Gauges:
        assert self.scales is not None
        jacobian, dofs = self.jacobian(state), self.shared.dofs
        sizes, levels = self.row_sizes(jacobian), []
        for c in self.equation.steady:
            mask = np.zeros(dofs.N)
            mask[dofs.components[c].dofs] = 1
            mask, own = np.tile(mask, self.assembled.stages), sizes[self._field_of(c)]
            functions = self.assembled.functions_of_time(dofs.components[c].space.p)
            levels += [(z * mask, own) for z in functions]
        return Gauges(self.shared, levels, lambda z: self.whole(product(jacobian, z)), weights)

    def correction(
        self, state: State, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        """Newton's step for the DOFs that have a weight, and the iterations that it took."""
        jacobian = self.jacobian(state)
        scaling = self.scales.scaling() if self.scales else None
        step, iterations = self.assembled.solver(jacobian, state.r, weights, options, scaling)
        return self._completed(state, weights, step), iterations

    def recalled(self, state: State, weights: np.ndarray) -> np.ndarray | None:
        """A guess at `correction` from earlier slabs, if the solver has one."""
        step = self.assembled.solver.recalled(self.jacobian(state), state.r)
        return None if step is None else self._completed(state, weights, step)

    def _completed(self, state: State, weights: np.ndarray, step: np.ndarray) -> np.ndarray:
        """With the levels that the gauges fix, and with what the equation conserves."""
        if self.gauges is not None:
            step = step - self.gauges.excess(state.values[None] + step)
        return step + self.conserving(state, weights, step)

    def costs(self, jacobian: list[Linearised]) -> np.ndarray:
        """What a unit at each DOF of a scalar adds to the sum of the free DOFs' equations."""
        total = np.zeros(len(self.first))
        for part in jacobian:
            sums = part.block.matrix.column_sums(self.free)
            total += sums if part.slopes is None else sums * part.slopes
        return self.whole(total)

    def conserving(self, state: State, weights: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The even rise of a scalar by what a step leaves of the residual's sum.

        With it, no tolerance loses any of what the equation conserves.
        """
        if not (self.is_scalar and self.equation.stores):
            return np.zeros(len(step))
        jacobian, free = self.jacobian(state, assemble=False), self.free
        sizes = self.row_sizes(jacobian)[0]
        # The weights leave latent stores out, so this is 1 but for nodes that melt or radiate.
        rise = np.divide(1, weights**2 * sizes, out=np.zeros(len(step)), where=weights * sizes > 0)
        # Where nothing has arrived yet, as ahead of a front, the least rise might grow.
        change = abs(state.change + step)
        rise *= change >= _ARRIVED * self.largest(change)
        costs = self.costs(jacobian)
        capacity = self.total(costs * rise)
        if abs(capacity) <= 1e-6 * self.total(abs(costs * rise)):
            return np.zeros(len(step))
        return rise * self.total(state.r * free - costs * step) / capacity

    def check(self, state: State) -> None:
        """Refuse values at which the equation does not hold."""
        for nodal in self.laws.values():
            nodal.check(state.values[None])
