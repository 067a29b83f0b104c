"""What `Heat` does with each slab that is solved: keep its books, and hold it within its bounds."""

from functools import cache, partial

import numpy as np

from ..._runtime.errors import UnsupportedError
from ..._runtime.mpi import gathered, summed
from ...assembly.dofs import HybridDofs
from ...element.slots import VALUE
from ...fields.snapshots import Trace, trace_of, trace_on
from ...forms.leaves import INCIDENCE, NORMAL
from ...forms.moving import NORMAL_SPEED
from ...geometry.quadrature_domains import cell_domain, collapsed
from ...inputs.deliveries import Deliveries
from ...inputs.loads import Span, middle
from ...inputs.properties import Property
from ...inputs.switches import just_inside
from ...meshing.slabs import sides_at, time_slack
from ...slabs.equation import SWEPT, Where
from ...slabs.hand_over import HandOver, tested
from ...slabs.integrator import Point
from ...slabs.nodal_laws import evaluated
from ...slabs.places import Places
from ...slabs.watching import Solved, Watcher
from ...symbolic.formulas import Leaf, Term, apply, plus
from ...topology.mesh_data import MeshData
from .bounds import Bounds
from .inputs import HeatInputs
from .ledger import Ledger
from .limiter import Limiter
from .terms import Account


def _stored(weights: np.ndarray, law: Term, u: np.ndarray) -> float:
    nodes = np.flatnonzero(weights)
    return float(weights[nodes] @ evaluated(law, u[nodes]))


def _end(dofs: HybridDofs, span: Span, data: MeshData) -> Trace:
    if len(data.p) < 4:
        return trace_on(dofs, data)
    return trace_of(dofs, sides_at(dofs.data, span[1], 1e3 * time_slack(span))[0])


class HeatWatcher(Watcher):
    """``ledger`` is that of the slabs which are whole."""

    def __init__(self, heat: HeatInputs, deliveries: Deliveries, bounds: Bounds) -> None:
        super().__init__(deliveries)
        self.heat, self.bounds = heat, bounds
        self.ledger, self.draft = Ledger(heat), Ledger(heat)
        self.is_first, self.overshoot = True, 0.0
        self.hand_over: HandOver | None = None

    def _weights(self, places: Places, trace: Trace, t: float) -> list[tuple[np.ndarray, Term]]:
        """∫ factor · v over this rank's cells at one time, and the law, of each store."""
        cells = None

        def of(factor: Property) -> np.ndarray:
            nonlocal cells
            cells = cells or cell_domain(trace.data, collapsed(2 * places.load_points - 1))
            return tested(trace, cells, lambda _, chunk: factor.on(chunk, t))

        found = []
        for factor, law in self.heat.material.storage:
            is_kept = trace.data is places.data and not factor.may_read(3)
            weights = (
                places.kept((tested, factor.key), partial(of, factor)) if is_kept else of(factor)
            )
            found.append((weights, law))
        return found

    def _check_joints(self, places: Places, span: Span) -> None:
        """Only conduction bridges a joint, so no material may cross it."""
        heat, data = self.heat, places.data
        if len(data.p) < 4 and heat.velocity is None and places.motion is None:
            return
        creep = 1e-8 * np.ptp(data.span(0)) / np.ptp(span)
        b = [Leaf("velocity", (i,)) if heat.velocity else 0.0 for i in range(3)]
        crossing = abs(NORMAL[3] - NORMAL_SPEED + plus(b[i] * NORMAL[i] for i in range(3)))
        slack = 0.2 * apply(np.sqrt, plus(speed**2.0 for speed in b)) + creep
        is_crossed = {0: apply(np.greater, crossing, slack * INCIDENCE)}
        point = Point(span, middle(span) if len(data.p) < 4 else None)
        for joint in heat.contact.joints:
            for support, still in (places.of(Where(wall=face)) for face in joint.faces):
                on = still.moved(places.motion, middle(span))
                chunks = ((rows, on.on.domain.chunk(rows)) for rows in support.domain.partition())
                if any(on.coefficients(is_crossed, point, *chunk) for chunk in chunks):
                    raise UnsupportedError(
                        f"Material crosses the joint of {joint.conductance.name}. Keep its "
                        "subdomains the same at all times, and the velocity along it; give a "
                        "moving body its velocity."
                    )

    def begin(self, places: Places, span: Span, hand_over: HandOver | None) -> None:
        if self.heat.contact.joints:
            self._check_joints(places, span)
        self.bounds.begin(hand_over)
        self.hand_over = hand_over

    def _open(self, solved: Solved, hand_over: HandOver) -> None:
        """Enter the heat that a slab starts with, beyond what the one before has left."""
        places, (given, *deposited) = solved.places, hand_over.amounts.tolist()
        if solved.fractions is not None:
            start = trace_on(solved.shared.dofs, places.at(solved.span[0]))
            stores = self._weights(places, start, hand_over.t)
            mine = [_stored(weights, law, hand_over.values[0]) for weights, law in stores]
            mine += [defect.sum() for _, defect in hand_over.defects]
            given = float(summed(solved.shared.comm, sum(mine))) - sum(deposited)
        if self.is_first:
            self.draft.initial_heat, given, self.is_first = given, 0.0, False
        self.draft.gain(Account.CARRIED, float(given + sum(deposited)))

    def _swept(self, solved: Solved, u: np.ndarray) -> float:
        """The heat of the material that the domain has taken in: −∫ H nₜ over its boundary."""
        on = solved.places.of(Where(wall=SWEPT))[1]
        amount = 0.0
        if len(on.on.domain):
            for k, (_, law) in enumerate(self.heat.material.storage):
                weak = {(0, VALUE): Leaf(f"capacity {k}") * NORMAL[3]}
                amount -= _stored(on.vector(weak, Point(solved.span)), law, u)
        return float(summed(solved.shared.comm, amount))

    def adjusted(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        ledger, shared, span = self.draft, solved.shared, solved.span
        ledger.enter(solved, self.deliveries.close_slab())
        if self.hand_over is not None:
            self._open(solved, self.hand_over)
        if SWEPT in solved.places.sides and solved.fractions is None:
            ledger.gain(Account.CARRIED, self._swept(solved, values))
        low, high = bounds = self.bounds.of(solved)
        end = cache(partial(_end, shared.dofs, span, solved.places.at(span[1])))
        layers = np.atleast_2d(values).copy()
        limiter = None
        for k, u in enumerate(layers):
            if not any(gathered(shared.comm, ((u < low) | (u > high)).any())):
                continue
            if limiter is None:
                stores = self._weights(solved.places, end(), float(just_inside(span[1], span)))
                limiter = Limiter(end(), shared, stores, solved.wall)
            self.overshoot = max(self.overshoot, limiter.overshoot(u, low, high))
            u[:], taken, left = limiter(u, low, high)
            if k == len(layers) - 1:
                for name, amount in zip(ledger.fixed_walls, taken.tolist(), strict=False):
                    ledger.gain(name, -amount)
                ledger.take_back(left)
        self.bounds.go_on_from(end, layers[-1], bounds)
        return layers.reshape(values.shape)

    def end(self) -> None:
        self.ledger = self.draft.copy()
