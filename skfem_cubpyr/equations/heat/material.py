"""What a body is made of: how it stores heat, and how it conducts it."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fields.field import Sample
from ...fields.lattices import Melted
from ...forms.leaves import unknown
from ...inputs.data import Datum
from ...inputs.properties import Part, Property, Regions, by_subdomain
from ...slabs.nodal_laws import evaluated
from ...symbolic.formulas import Term, apply
from .beds import beds_of, forgetful

TEMPERATURE = unknown()


class Share(NamedTuple):
    """``factor(x) · law(u)``, one summand of the enthalpy or of Kirchhoff's potential."""

    factor: Property
    law: Term


def _integrals(given: Property) -> list[Share]:
    pairs = given.by_curve()
    return [
        Share(f, curve.integral_to(TEMPERATURE) if curve else TEMPERATURE) for curve, f in pairs
    ]


def _latent_shares(given: object) -> list[Share]:
    keys, values = by_subdomain("latent_heat", given)
    regions = Regions("latent_heat", keys, cover=False)
    shares = []
    for region, (name, triple) in enumerate(values):
        if triple is None:
            continue
        entries = list(triple) if isinstance(triple, (tuple, list, np.ndarray)) else []
        if len(entries) != 3 or not all(isinstance(entry, numbers.Real) for entry in entries):
            raise ValueError(f"{name} must be three numbers: (per volume, solidus, liquidus).")
        heat, solidus, liquidus = map(float, entries)
        if not -np.inf < solidus < liquidus < np.inf:
            raise ValueError(
                f"{name} must have its liquidus above its solidus, not {liquidus} and {solidus}. "
                "For a pure substance, give a narrow range."
            )
        factor = Property(regions, [Part(region, Datum(f"{name}[0]", heat, "non-negative"))])
        fraction = (TEMPERATURE - solidus) / (liquidus - solidus)
        shares.append(Share(factor, apply(np.minimum, apply(np.maximum, fraction, 0.0), 1.0)))
    return shares


class Material:
    """The enthalpy is the sum of ``storage``; the flux, that of ``−factor · ∇law(u)``."""

    def __init__(self, diffusivity: object, capacity: object, latent_heat: object) -> None:
        self.given = {"diffusivity": diffusivity, "capacity": capacity, "latent_heat": latent_heat}
        self.conductivity = Property.conductivity("diffusivity", forgetful(diffusivity))
        self.beds = beds_of("diffusivity", diffusivity)
        self.capacity = Property.of_place_or_temperature("capacity", capacity, "positive")
        self.conduction = _integrals(self.conductivity)
        latent = _latent_shares(latent_heat)
        self.storage = _integrals(self.capacity) + latent
        melting = [(f.key, law) for f, law in latent], [bed.key for bed in self.beds]
        self.key = self.conductivity.key, self.capacity.key, melting

    def enthalpy(self, sample: Sample) -> np.ndarray:
        total = np.zeros((1, 1))
        for factor, law in self.storage:
            interpolant = replace(sample, local=evaluated(law, sample.local))
            total = total + factor.on(sample.chunk, sample.t) * interpolant.values()
        return total

    def consolidation(self, melted: Melted) -> Callable[[Sample], np.ndarray]:
        beds = [(bed.inside, bed.consolidation(melted)) for bed in self.beds]

        def consolidated(sample: Sample) -> np.ndarray:
            loose = sum(inside.on(sample.chunk) * (1 - dense(sample)) for inside, dense in beds)
            return np.ones(sample.chunk.x.shape[1:]) - loose

        return consolidated

    def flux(self, melted: Melted, sample: Sample) -> np.ndarray:
        kappa = self.conductivity.on(sample.chunk, sample.t, sample.values())
        slope = sample.gradient()
        flux = -(kappa * slope).sum(axis=1) if kappa.ndim == 4 else -kappa * slope
        return flux - sum(bed.gained(melted, sample) for bed in self.beds) * slope
