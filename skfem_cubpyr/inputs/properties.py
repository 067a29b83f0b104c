"""Coefficients and sources over the cells: by subdomain, and perhaps by temperature."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._runtime.dependence import SPACE, at_time
from ..geometry.cell_maps import Chunk
from ..mesh.queries import named
from ..symbolic.formulas import Leaf, leaves_of
from ..topology.cells import number_columns
from ..topology.mesh_data import MeshData
from .curves import TemperatureDependent
from .data import Bounds, Datum, Tensor
from .laws import Curve

REST = "rest"


class Regions:
    """The keys of a dict by subdomain; with none, there is one region."""

    def __init__(self, name: str, keys: list[str] | None, cover: bool = True) -> None:
        self.name, self.keys, self.cover = name, keys, cover
        self._known: WeakKeyDictionary[MeshData, np.ndarray] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Regions, (self.name, self.keys, self.cover)

    def of(self, data: MeshData) -> np.ndarray:
        """The position of each cell's key, or −1."""
        if self.keys is None:
            return np.zeros(len(data.cells), dtype=np.int8)
        if data not in self._known:
            self._known[data] = self._checked(data, self.keys)
        return self._known[data]

    def _checked(self, data: MeshData, keys: list[str]) -> np.ndarray:
        regions = np.full(len(data.cells), -1, dtype=np.int32)
        own_rest = REST in keys and REST not in data.names.cells
        for i, key in enumerate(keys):
            if own_rest and key == REST:
                continue
            cells = named(data.names.cells, key, f"subdomain in {self.name}:")
            if (regions[cells] >= 0).any():
                other = keys[regions[cells].max()]
                raise ValueError(
                    f"{self.name} has two values where {other!r} and {key!r} overlap; give one."
                )
            regions[cells] = i
        if own_rest:
            regions[regions < 0] = keys.index(REST)
        if self.cover and (regions < 0).any():
            raise ValueError(
                f"{self.name} has no value on {(regions < 0).sum()} cells outside {keys}. Give "
                f"those a value too, under the key {REST!r}."
            )
        return regions


class Part(NamedTuple):
    """``factor(x) · curve(u)`` in one region."""

    region: int
    factor: Datum
    curve: Curve | None = None


def factor_and_curve(name: str, given: object, bounds: Bounds) -> tuple[Datum, Curve | None]:
    """A datum that may depend on the place or on the temperature."""
    if isinstance(given, TemperatureDependent):
        return Datum(name, 1.0), Curve(name, given, bounds, stores=bounds == "positive")
    return Datum(name, given, bounds), None


def _tensor_parts(name: str, given: object) -> Iterator[tuple[Datum, Curve | None]]:
    if isinstance(given, TemperatureDependent):
        yield factor_and_curve(name, given, "non-negative")
        return
    if isinstance(given, (list, tuple)) and len(given) == 3:
        dependent = [isinstance(entry, TemperatureDependent) for entry in given]
        for axis in np.flatnonzero(dependent):
            curve = Curve(f"{name}[{axis}]", given[axis], "non-negative")
            yield Tensor(name, np.eye(3)[axis]), curve
        given = [0.0 if flag else entry for flag, entry in zip(dependent, given, strict=True)]
    yield Tensor(name, given, "non-negative"), None


def by_subdomain(name: str, given: object) -> tuple[list[str] | None, list[tuple[str, object]]]:
    """The keys of a user's dict, if it is one, and each value with a name for messages."""
    if not isinstance(given, Mapping):
        return None, [(name, given)]
    return list(given), [(f"{name}[{key!r}]", value) for key, value in given.items()]


def _listed(name: str, given: object) -> list[tuple[str, object]]:
    """The entries of a list of sources or fluxes, each with a name for messages."""
    if not isinstance(given, (list, tuple)):
        return [(name, given)]
    return [(f"{name}[{i}]", part) for i, part in enumerate(given)] or [(name, 0.0)]


class Property:
    """A sum of parts, each of which is zero outside its region."""

    def __init__(self, regions: Regions, parts: list[Part]) -> None:
        self.regions, self.parts = regions, parts
        self.varies = any(part.factor.varies for part in parts)
        self.is_zero = all(part.factor.is_zero for part in parts)

    @classmethod
    def of_place(
        cls, name: str, given: object, bounds: Bounds = "any", leading: tuple[int, ...] = ()
    ) -> "Property":
        keys, values = by_subdomain(name, given)
        parts = [Part(i, Datum(*value, bounds, leading)) for i, value in enumerate(values)]
        return cls(Regions(name, keys), parts)

    @classmethod
    def of_place_or_temperature(cls, name: str, given: object, bounds: Bounds) -> "Property":
        keys, values = by_subdomain(name, given)
        parts = [Part(i, *factor_and_curve(*value, bounds)) for i, value in enumerate(values)]
        return cls(Regions(name, keys), parts)

    @classmethod
    def load(cls, name: str, given: object) -> "Property":
        """A source, which in each region may be a list of summands."""
        keys, values = by_subdomain(name, given)
        parts = [
            Part(i, *factor_and_curve(*summand, "any"))
            for i, value in enumerate(values)
            for summand in _listed(*value)
        ]
        return cls(Regions(name, keys), parts)

    @classmethod
    def conductivity(cls, name: str, given: object) -> "Property":
        keys, values = by_subdomain(name, given)
        parts = [Part(i, *pair) for i, value in enumerate(values) for pair in _tensor_parts(*value)]
        return cls(Regions(name, keys), parts)

    @property
    def key(self) -> Hashable:
        """A value that two readings share only if they are sure to be the same function."""
        parts = ((region, factor.key, curve and curve.key) for region, factor, curve in self.parts)
        return tuple(self.regions.keys or ()), *parts

    @property
    def datum(self) -> Datum | None:
        """The one datum that it is everywhere, if it is one."""
        is_single = self.regions.keys is None and len(self.parts) == 1
        return self.parts[0].factor if is_single else None

    def may_read(self, axis: int) -> bool:
        """Whether its values may change along an axis of space-time, within a region."""
        formulas = [part.factor.terms for part in self.parts]
        return any(f is None or Leaf("x", (axis,)) in leaves_of(*f) for f in formulas)

    def by_curve(self) -> list[tuple[Curve | None, "Property"]]:
        """The factor of each curve, and that of none."""
        curves = dict.fromkeys(part.curve for part in self.parts)
        if not any(curves):
            return [(None, self)]
        factors = [[Part(*p[:2]) for p in self.parts if p.curve is curve] for curve in curves]
        return [(c, Property(self.regions, f)) for c, f in zip(curves, factors, strict=True)]

    def is_steady(self, data: MeshData, t: float) -> bool:
        """Whether no part uses the time; ``t`` is one that serves for a 3D mesh."""
        for part in self.parts:
            if part.factor.varies and len(cells := self.cells(data, part)):
                shape, _, columns = next(data.cells.split(cells[:7]))
                x = data.corners(shape, columns).mean(axis=1)
                if not part.factor.reads_only(SPACE, x if len(x) == 4 else at_time(x, t)):
                    return False
        return True

    def cells(self, data: MeshData, part: Part) -> np.ndarray:
        return np.flatnonzero(self.regions.of(data) == part.region)

    def at(
        self, x: np.ndarray, data: MeshData, cells: np.ndarray, u: np.ndarray | None = None
    ) -> np.ndarray:
        """The values at points ``(4, nq, nc)`` in some cells, where the temperature is ``u``."""
        regions = None if self.regions.keys is None else self.regions.of(data)[cells]
        found = []
        for part in self.parts:
            here = slice(None) if regions is None else np.flatnonzero(regions == part.region)
            if not x[:, :, here].size:
                continue
            values = part.factor.at(x[:, :, here])
            if part.curve is not None:
                assert u is not None
                values = values * part.curve.value(u if u.size == 1 else u[:, here])
            found.append((here, values))
        if regions is None and len(found) == 1:
            return found[0][1]
        if isinstance(self.parts[0].factor, Tensor) and any(v.ndim == 4 for _, v in found):
            unit = np.eye(3)[:, :, None, None]
            found = [(here, v if v.ndim == 4 else unit * v) for here, v in found]
        shape = np.broadcast_shapes((1,), *(values.shape[:-1] for _, values in found))
        out = np.zeros((*shape, len(cells)))
        for here, values in found:
            out[..., here] += values
        return out

    def on(
        self, chunk: Chunk, t: np.ndarray | float | None = None, u: np.ndarray | None = None
    ) -> np.ndarray:
        """The values at a chunk's points; ``t`` is their time if they lie in a 3D mesh."""
        x = np.zeros((4, 1, len(chunk.columns)))
        if self.varies:
            x = chunk.x if t is None else at_time(chunk.x, t)
        return self.at(x, chunk.data, chunk.cells, u)


def entry_of(values: np.ndarray, entry: tuple[int, ...]) -> np.ndarray:
    """One entry of values ``(..., nq, nc)``; a multiple of the identity has only its factor."""
    if values.ndim - 2 < len(entry):
        return values if entry[0] == entry[1] else np.zeros((1, 1))
    return values[entry]


def material_ids(data: MeshData, coefficients: Collection[Property]) -> np.ndarray | None:
    """A number for the regions of each cell, if those settle the coefficients."""
    if any(coefficient.varies for coefficient in coefficients):
        return None
    regions = [c.regions.of(data) + 1 for c in coefficients if c.regions.keys is not None]
    return number_columns(regions)[0] if regions else np.zeros(len(data.cells), np.int8)
