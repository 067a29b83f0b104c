"""Powder in the heat equation.

With the liquid fraction f(u) and its largest value φ so far, the conductivity is

    loose + φ · gap = (loose + f · gap) + ψ · (1 − f) · gap,    ψ = (φ − f) / (1 − f).

The first part is a law of the temperature, so the front is solved as any other. Only the weight ψ
remembers. A slab is solved with the ψ that is known, and again until it bears that out.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import numpy as np

from ..._runtime.dependence import at_time
from ...fields.field import ProductField, Sample
from ...fields.lattices import Melted
from ...inputs.curves import TemperatureDependent, table_of
from ...inputs.data import Datum
from ...inputs.laws import Curve
from ...inputs.powder import Powder, liquid_fraction, loose_and_gap
from ...inputs.properties import Part, Property, Regions, by_subdomain
from ...inputs.switches import Span, just_inside
from ...slabs.edges import Body, Edge, edge_of
from ...sources.beams import Beam, ShapedBeam, spreads_of
from ...topology.mesh_data import MeshData

_KNOTS = 33  # over the melting range, where the product of f and a table is a parabola
_LEAST_RATIO = 1e-3  # of loose powder, in a geometric mean
_UNLIT = 0.1  # of the domain's least extent: the length of a pool's edge, if no beam gives one


def _melting(powder: Powder, u: np.ndarray) -> np.ndarray:
    loose, gap = loose_and_gap(powder, u)
    return loose + liquid_fraction(powder, u) * gap


def _remaining(powder: Powder, u: np.ndarray) -> np.ndarray:
    return (1 - liquid_fraction(powder, u)) * loose_and_gap(powder, u)[1]


def _as_law(
    function: Callable[[Powder, np.ndarray], np.ndarray], powder: Powder
) -> TemperatureDependent:
    """A short table, which is far quicker, unless a conductivity is a function."""
    # Integrals start at zero, and keep their digits there if that is a knot.
    knots = np.union1d(0, np.linspace(powder.solidus, powder.liquidus, _KNOTS))
    for given in (powder.loose, powder.dense):
        if isinstance(given, TemperatureDependent):
            if (table := table_of(given)) is None:
                return TemperatureDependent(partial(function, powder))
            knots = np.union1d(knots, table[0])
    return TemperatureDependent(knots, function(powder, knots))


def forgetful(given: object) -> object:
    """A user's conductivity, in which powder is loose again once it has frozen."""
    if isinstance(given, Mapping):
        return {key: forgetful(value) for key, value in given.items()}
    return _as_law(_melting, given) if isinstance(given, Powder) else given


def _peak(melted: Melted, sample: Sample) -> np.ndarray:
    """Up to the points' own times, which may lie between two readings."""
    x = sample.chunk.x if sample.t is None else at_time(sample.chunk.x, sample.t)
    points = x.reshape(4, -1)
    peak = melted.peak(points)
    if melted.during is not None:
        peak = np.fmax(peak, melted.during.present(points))
    return peak.reshape(x.shape[1:])


class Bed:
    """A powder in its region. ``remaining`` is what ψ multiplies."""

    def __init__(self, name: str, powder: Powder, regions: Regions, region: int) -> None:
        self.powder, self.region = powder, region
        self.inside = Property(regions, [Part(region, Datum(name, 1.0))])
        self.melting = Curve(name, _as_law(_melting, powder), "non-negative")
        self.remaining = Curve(name, _as_law(_remaining, powder), "any")
        self.key = self.inside.key, self.remaining.key, powder.solidus, powder.liquidus

    def fraction(self, u: np.ndarray) -> np.ndarray:
        """Of liquid; NaN stands for a temperature below the solidus."""
        return np.nan_to_num(liquid_fraction(self.powder, u))

    def potential(self, u: np.ndarray) -> np.ndarray:
        """Kirchhoff's, of powder that melts for the first time; NaN stays."""
        potential, is_known = u.copy(), ~np.isnan(u)
        potential[is_known] = self.melting.integral(u[is_known])
        return potential

    def weight(self, melted: Melted, x: np.ndarray) -> np.ndarray:
        """ψ at points ``(4, n)``."""
        weight = self.fraction(melted.peak(x))
        if melted.during is not None:
            partly = np.flatnonzero((weight > 0) & (weight < 1))
            largest = weight[partly]
            liquid = np.minimum(self.fraction(melted.during.present(x[:, partly])), largest)
            weight[partly] = (largest - liquid) / (1 - liquid)
        return weight

    def consolidation(self, melted: Melted) -> Callable[[Sample], np.ndarray]:
        """φ, whether or not the points lie in its region.

        Between two nodes it goes by Kirchhoff's potential, which has no kink at the front.
        """
        u = np.linspace(self.powder.solidus, self.powder.liquidus, _KNOTS)
        potentials, knots = melted.mapped(self.potential), self.potential(u)
        return lambda sample: self.fraction(np.interp(_peak(potentials, sample), knots, u))

    def gained(self, melted: Melted, sample: Sample) -> np.ndarray:
        """What it conducts more than if it were `forgetful`."""
        u = sample.values()
        frozen = np.maximum(self.fraction(_peak(melted, sample)) - self.fraction(u), 0)
        return self.inside.on(sample.chunk) * frozen * loose_and_gap(self.powder, u)[1]

    def averaged(self, weights: np.ndarray) -> np.ndarray:
        """From ψ ``(nq, ncells)``, that which gives each cell its geometric mean of κ.

        That lies between the means for a flow along the dense edge, and for one across it.
        """
        loose, gap = loose_and_gap(self.powder, np.array(self.powder.solidus))
        if gap <= 0:
            return weights
        ratio = max(loose / gap, _LEAST_RATIO)
        return ratio * np.expm1(np.log1p(weights / ratio).mean(axis=0, keepdims=True))

    def misfit(self, assumed: Melted, found: Melted, times: np.ndarray) -> float:
        """How far the φ in a slab's equations is from its own, as a share of what melts in it."""
        readings = found.during
        if readings is None:
            return 0.0
        places, worst = readings.lattice.places(readings.keys), 0.0
        for row in np.searchsorted(readings.times, times):
            x = at_time(places, readings.times[row])
            liquid = self.fraction(readings.values[row])
            used = liquid + self.weight(assumed, x) * (1 - liquid)
            missed = abs(self.fraction(found.peak(x)) - used).sum()
            worst = max(worst, missed / max(self.fraction(readings.peaks[row]).sum(), 1))
        return worst


def beds_of(name: str, given: object) -> list[Bed]:
    keys, values = by_subdomain(name, given)
    regions = Regions(name, keys)
    return [
        Bed(label, value, regions, region)
        for region, (label, value) in enumerate(values)
        if isinstance(value, Powder)
    ]


def lowest_solidus(beds: list[Bed]) -> float:
    return min(bed.powder.solidus for bed in beds)


def _is_lit(beam: Beam, span: Span, x: np.ndarray) -> np.ndarray:
    return beam(at_time(x[:3], just_inside(x[3], span))) != 0


def edge_in(beds: list[Bed], melted: Melted, beams: list[Beam], field: ProductField) -> Edge:
    """The temperature all but jumps where loose powder meets the melt, or a shaped beam's rim."""
    data = field.dofs.data
    in_beds = np.isin(beds[0].inside.regions.of(data), [bed.region for bed in beds])
    spots = [partial(_is_lit, beam, field.span) for beam in beams if isinstance(beam, ShapedBeam)]
    bodies: list[Body] = [lambda x: melted.peak(x) > lowest_solidus(beds), *spots]
    lengths = [min(spreads_of(beam)[:3]) for beam in beams]
    lengths = lengths or [_UNLIT * np.ptp(data.span(axis)) for axis in range(field.dim)]
    return edge_of(field, bodies, in_beds, min(lengths))


class Remembered(Property):
    """The ψ of a bed, by what is known when it is asked. It counts as constant between points.

    At degree 1 the temperature cannot bend at the dense edge within a cell, so ψ is averaged.
    """

    def __init__(self, bed: Bed, melted: Callable[[], Melted], degree: int) -> None:
        super().__init__(bed.inside.regions, bed.inside.parts)
        self.bed, self.melted, self.degree = bed, melted, degree
        self.varies = True

    @property
    def key(self) -> Hashable:
        return self

    @property
    def datum(self) -> None:
        return None

    def is_steady(self, data: MeshData, t: float) -> bool:
        return False

    def at(
        self, x: np.ndarray, data: MeshData, cells: np.ndarray, u: np.ndarray | None = None
    ) -> np.ndarray:
        inside = np.flatnonzero(self.regions.of(data)[cells] == self.bed.region)
        points, weights = x.take(inside, axis=2), np.zeros(x.shape[1:])
        found = self.bed.weight(self.melted(), points.reshape(4, -1))
        weights[:, inside] = found.reshape(points.shape[1:])
        return self.bed.averaged(weights) if self.degree == 1 else weights
