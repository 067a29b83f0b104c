"""What a body is made of: how it stores heat, and how it conducts it."""

import numbers
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._dependence import at_time
from ...fields.field import Sample
from ...fields.transfer import Transfer
from ...inputs.data import Datum
from ...inputs.laws import Law, integral_of, liquid_fraction
from ...inputs.properties import Part, Property, Regions, by_subdomain


class Share(NamedTuple):
    """``factor(x) · law(u)``, one summand of the enthalpy, the potential or the source."""

    factor: Property
    law: Law | None
    latent: bool = False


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
        shares.append(Share(factor, liquid_fraction(solidus, liquidus), latent=True))
    return shares


class Material:
    """The enthalpy is the sum of ``storage``; the flux, that of ``−factor · ∇law(u)``."""

    def __init__(self, diffusivity: object, capacity: object, latent_heat: object) -> None:
        self.given = {"diffusivity": diffusivity, "capacity": capacity, "latent_heat": latent_heat}
        self.conductivity = Property.conductivity("diffusivity", diffusivity)
        self.capacity = Property.of_place_or_temperature("capacity", capacity, "positive")
        self.conduction = [Share(f, integral_of(c)) for c, f in self.conductivity.by_curve()]
        self.storage = [Share(f, integral_of(c)) for c, f in self.capacity.by_curve()]
        self.storage += _latent_shares(latent_heat)

    def enthalpy(self, sample: Sample) -> np.ndarray:
        total = np.zeros((1, 1))
        for factor, law, _ in self.storage:
            local = sample.local if law is None else law.value(sample.local)
            total = (
                total + factor.on(sample.chunk, sample.t) * replace(sample, local=local).values()
            )
        return total

    def moved(self, transfer: Transfer, t: float) -> np.ndarray:
        """∫ H v at the start of a slab, for the temperatures of a transfer."""

        def density(factor: Property, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return factor.at(at_time(x, t), transfer.new.data, cells)

        loads = [
            transfer.load(partial(density, factor), np.asarray if law is None else law.value)
            for factor, law, _ in self.storage
        ]
        return np.sum(loads, axis=0)

    def flux(self, sample: Sample) -> np.ndarray:
        kappa = self.conductivity.on(sample.chunk, sample.t, sample.values())
        slope = sample.gradient()
        return -(kappa * slope).sum(axis=1) if kappa.ndim == 4 else -kappa * slope
