"""The start of a slab: from initial values, or from the fields on another mesh."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.mpi import summed
from ..assembly.dofs import HybridDofs
from ..assembly.kernels import local_vectors
from ..element.slots import VALUE
from ..fields.snapshots import Snapshot, Trace, trace_of, trace_on
from ..fields.transfer import Transfer
from ..forms.leaves import Law
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain, cell_domain, collapsed
from ..inputs.data import Datum
from ..inputs.initial import Start
from ..inputs.loads import Span, Support
from ..inputs.properties import Property
from ..inputs.switches import just_inside
from ..linalg.shared import SharedDofs
from ..refinement.editing import subset
from ..symbolic.formulas import Evaluation, Formula, Leaf, leaves_of, substituted
from ..topology.mesh_data import MeshData
from .equation import Equation, Store
from .nodal_laws import NodalLaw, evaluated


class Source(NamedTuple):
    """A start for each component, on some ``sides`` of a slab or ``cells`` of a 3D mesh.

    If it is ``exact``, what is stored at the start is the integral of a function itself, and not
    that of its interpolant.
    """

    starts: Sequence[Start | None]
    sides: np.ndarray | None = None
    cells: np.ndarray | None = None  # a mask
    exact: bool = False


def _trace(shared: SharedDofs, source: Source, section: MeshData | None) -> Trace:
    dofs = shared.dofs
    trace = trace_of(dofs, source.sides) if section is None else trace_on(dofs, section)
    if source.cells is None:
        return trace
    data, numbers = subset(trace.data, source.cells)[0], trace.data.cells.numbers
    nodes = {s: trace.nodes[s][:, source.cells[numbers(s)]] for s in data.cells.blocks}
    return replace(trace, data=data, nodes=nodes)


def _interpolated(start: Property, trace: Trace, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Each node's part, from 1, and its value. Where subdomains meet, the later one holds."""
    number, values = np.zeros(trace.total, np.int32), np.zeros(trace.total)
    regions = start.regions.of(trace.data)
    places = trace.node_places() if start.varies else np.zeros((3, trace.total))
    for i, part in enumerate(start.parts, 1):
        for shape, block in trace.nodes.items():
            number[block[:, regions[trace.data.cells.numbers(shape)] == part.region]] = i
        nodes = np.flatnonzero(number == i)
        if len(nodes):
            values[nodes] = part.factor.at(at_time(places[:, nodes], t))
    return number, values


def density_of(
    equation: Equation, store: Store, t: float, data: MeshData, x: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """A store's, at points ``(3, nq, nc)`` in some cells of a 3D mesh."""
    points = at_time(x, t)

    def of_leaf(leaf: Leaf) -> np.ndarray:
        if leaf.name == "x":
            return points[leaf.entry]
        return equation.parameters[leaf.name].at(points, data, cells)[leaf.entry]

    return np.atleast_2d(Evaluation(of_leaf)(store.density))


def tested(
    trace: Trace, domain: Domain, values: Callable[[np.ndarray, Chunk], np.ndarray]
) -> np.ndarray:
    """∫ values · v over some cells of a trace, for each function v of its slab."""
    total = np.zeros(trace.total)
    for rows in domain.partition():
        chunk = domain.chunk(rows)
        local = local_vectors(chunk, trace.space, {VALUE: values(rows, chunk)})
        nodes = trace.nodes[chunk.shape][:, chunk.columns]
        total += np.bincount(nodes.ravel(), local.ravel(), len(total))
    return total


@dataclass
class Placed:
    """A source on the traces of its components."""

    source: Source
    traces: list[Trace]
    transfers: dict[int, Transfer]


class HandOver:
    """Each component's ``values`` at the nodes that it ``reached``; the first source counts first.

    Interpolation misses a little of what is stored, which `defects` makes up for. A 3D mesh
    may have moved to a ``section``.
    """

    def __init__(
        self,
        scalars: Sequence[SharedDofs],
        sources: Sequence[Source],
        span: Span,
        section: MeshData | None = None,
    ) -> None:
        self.scalars, self.comm, self.section = scalars, scalars[0].comm, section
        self.t = float(just_inside(span[0], span))
        self.reached = [np.zeros(own.dofs.N, bool) for own in scalars]
        self.values = [np.zeros(own.dofs.N) for own in scalars]
        self.defects: list[tuple[Store, np.ndarray]] = []  # against the store's test functions
        self.amounts = np.zeros(len(sources))  # what each source stores, if it is integrated itself
        self.placed = [self._place(source) for source in sources]

    def _place(self, source: Source) -> Placed:
        traces = {own: _trace(own, source, self.section) for own in dict.fromkeys(self.scalars)}
        placed = Placed(source, [traces[own] for own in self.scalars], {})
        if not summed(self.comm, len(placed.traces[0].data.cells)):
            return replace(placed, source=Source([None] * len(self.scalars)))
        for c, (start, own) in enumerate(zip(source.starts, self.scalars, strict=True)):
            if start is None:
                continue
            trace = traces[own]
            if isinstance(start, Snapshot):
                placed.transfers[c] = Transfer(start, trace, self.comm)
                number, values = np.zeros(trace.total, np.int32), placed.transfers[c].nodal
                for block in trace.nodes.values():
                    number[block] = 1
            else:
                number, values = _interpolated(start, trace, self.t)
            number, values = own.agreed(number, values)
            is_new = (number > 0) & ~self.reached[c]
            self.values[c] = np.where(is_new, values, self.values[c])
            self.reached[c] |= is_new
        return placed

    def prefer(self, c: int, known: np.ndarray, values: np.ndarray) -> None:
        """Take these values of a component at the nodes of a mask."""
        self.values[c] = np.where(known, values, self.values[c])
        self.reached[c] |= known

    def means(self) -> np.ndarray:
        """Of each component, over the nodes that it has reached."""
        return np.array(list(map(SharedDofs.mean, self.scalars, self.values, self.reached)))

    def _nodal(self, store: Store, nodes: np.ndarray) -> np.ndarray:
        """A store's law at some nodes."""
        if store.law is None:
            return self.values[store.component][nodes]
        return Evaluation(lambda leaf: self.values[leaf.entry[0]][nodes])(store.law)

    def _of_interpolant(self, equation: Equation, store: Store, trace: Trace, n: int) -> np.ndarray:
        density = partial(density_of, equation, store, self.t, trace.data)

        def stored(_: np.ndarray, chunk: Chunk) -> np.ndarray:
            nodes = trace.nodes[chunk.shape][:, chunk.columns]
            weight = density(chunk.x, chunk.cells)
            held = np.broadcast_to(weight.any(axis=0), nodes.shape)
            local = np.zeros(nodes.shape)
            local[held] = self._nodal(store, nodes[held])
            return weight * chunk.combine(trace.space, slice(0, 1), local[None])[0, 0]

        return tested(trace, cell_domain(trace.data, collapsed(2 * n - 1)), stored)

    def _of_function(
        self, equation: Equation, store: Store, start: Property, trace: Trace, n: int
    ) -> np.ndarray:
        """Integrated as finely as it needs, subdomain by subdomain."""
        load = np.zeros(trace.total)
        numbers = np.arange(len(trace.data.cells))
        by_region = [equation.parameters[leaf.name] for leaf in _parameters(store, equation)]
        holds = np.ones(len(numbers), bool)
        for given in by_region:
            holds &= np.isin(given.regions.of(trace.data), [part.region for part in given.parts])

        def stored(values: np.ndarray, rows: np.ndarray, chunk: Chunk) -> np.ndarray:
            density = density_of(equation, store, self.t, trace.data, chunk.x, chunk.cells)
            return values[:, rows] * density

        for part in start.parts:
            cells = numbers[holds & (start.regions.of(trace.data) == part.region)]
            support = Support(trace.data, cells, n, False, self.comm)
            if summed(self.comm, len(cells)):
                values = support.values_at(_composed(store.law, part.factor), self.t)
                load += tested(trace, support.domain, partial(stored, values))
        return load

    def _exactly(
        self, equation: Equation, store: Store, placed: Placed, n: int
    ) -> np.ndarray | None:
        """∫ density · law(u) · v of a source, unless that is what its interpolant has."""
        c, source = store.component, placed.source
        start, trace = source.starts[c], placed.traces[c]
        # The first source's nodes all have its own values.
        is_first = placed is self.placed[0] and source.sides is None
        if isinstance(start, Snapshot):
            transfer = placed.transfers[c]
            if transfer.exact and is_first:
                return None
            arguments = [c] if store.law is None else [leaf.entry[0] for leaf in store.law.leaves]
            if not all(k in placed.transfers for k in arguments):
                return None
            density = partial(density_of, equation, store, self.t, trace.data)
            if store.law is None:
                return transfer.load(density, np.asarray)
            transfers = [placed.transfers[k] for k in arguments]
            if len(transfers) == 1:
                return transfers[0].load(density, partial(evaluated, store.law))
            return _stored_by(store.law, transfers).load(density, np.asarray)
        if start is None or not source.exact:
            return None
        is_uniform = is_first and len(start.parts) == 1 and not start.varies
        return None if is_uniform else self._of_function(equation, store, start, trace, n)

    def integrate(self, equation: Equation, n: int) -> None:
        """Find the `defects` and the `amounts`, by a rule of n points an axis."""
        for k, placed in enumerate(self.placed):
            for store in equation.stores:
                exact = self._exactly(equation, store, placed, n)
                if exact is not None:
                    trace = placed.traces[store.component]
                    interpolated = self._of_interpolant(equation, store, trace, n)
                    self.defects.append((store, exact - interpolated))
                    self.amounts[k] += summed(self.comm, exact.sum())


def law_at(law: Law, dofs: HybridDofs, u: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """A law's DOF vector, at the DOFs of a mask."""
    return u if law is None else NodalLaw(law, [], dofs, 1, used).values(u)


def _parameters(store: Store, equation: Equation) -> list[Leaf]:
    return [leaf for leaf in leaves_of(store.density) if leaf.name in equation.parameters]


def _composed(law: Formula | None, datum: Datum) -> Datum:
    if law is None:
        return datum
    if not datum.varies:
        return Datum(datum.name, evaluated(law, datum.at(np.zeros((4, 1)))).item())
    terms = datum.terms and [substituted(law, dict.fromkeys(law.leaves, datum.terms[0]))]
    return Datum(
        datum.name, lambda x: evaluated(law, np.broadcast_to(datum.at(x), x.shape[1:])), terms=terms
    )


def _stored_by(law: Formula, transfers: list[Transfer]) -> Transfer:
    """The transfer of a law of several components, from those of its arguments."""
    first = transfers[0]
    old = dict(zip(law.leaves, (transfer.old.local for transfer in transfers), strict=True))
    new = dict(zip(law.leaves, (transfer.nodal for transfer in transfers), strict=True))
    local = {s: Evaluation(lambda leaf: old[leaf][s])(law) for s in first.old.local}  # noqa: B023
    together = copy(first)
    together.old = Snapshot(first.old.data, first.old.space, local)
    together.nodal = Evaluation(new.__getitem__)(law)
    return together
