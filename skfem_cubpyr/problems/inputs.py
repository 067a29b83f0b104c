"""Check and evaluate the data of a problem: coefficients, sources and boundary conditions."""

import numbers
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .._support import sample
from ..assembly.dofs import HybridDofs, nodes_on_sides
from ..element.function_spaces import Lagrange
from ..geometry.cell_maps import Chunk
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of, named
from ..topology.mesh_data import MeshData

Sign = Literal["any", "non-negative", "positive"]


class Datum:
    """A number or a function of ``x``; on cells also a dict of those by subdomain."""

    def __init__(
        self,
        name: str,
        given: object,
        sign: Sign = "any",
        data: MeshData | None = None,
        leading: tuple[int, ...] = (),
    ) -> None:
        self.name, self.sign, self.leading = name, sign, leading
        self.pieces = [(name, given)]
        self.regions: np.ndarray | None = None  # the piece of each cell
        if isinstance(given, Mapping) and data is not None:
            self.pieces = [(f"{name}[{key!r}]", value) for key, value in given.items()]
            self.regions = _regions(name, list(given), data)
        for label, value in self.pieces:
            if not self._varies(value):
                self._sample(label, value, np.zeros((4, 1, 1)))
        self.varies = any(self._varies(value) for _, value in self.pieces)
        self.is_zero = all(isinstance(v, numbers.Number) and v == 0 for _, v in self.pieces)

    def _varies(self, value: object) -> bool:
        parts = value if self.leading and isinstance(value, (list, tuple)) else [value]
        return any(map(callable, parts))

    def _sample(self, label: str, given: object, x: np.ndarray) -> np.ndarray:
        if not self.leading and isinstance(given, (np.ndarray, list, tuple)) and np.ndim(given):
            raise ValueError(f"{label} must be a number or a function of x, not an array.")
        values = sample(given, x, label, self.leading)
        if values.dtype.kind == "c":
            raise ValueError(f"{label} is complex; it must be real.")
        lowest = values.min(initial=np.inf)
        if self.sign != "any" and (lowest < 0 or (lowest == 0 and self.sign == "positive")):
            raise ValueError(f"{label} must be {self.sign}, but it takes the value {lowest}.")
        return values

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at points ``(4, ...)``, with ones in the shape where they are constant."""
        return self._sample(*self.pieces[0], x)

    def on(self, chunk: Chunk) -> np.ndarray:
        """The values at a chunk's points, broadcastable to ``(*leading, nq, nc)``."""
        x = chunk.x if self.varies else np.zeros((4, 1, len(chunk.columns)))
        if self.regions is None:
            return self.at(x)
        out = np.empty(self.leading + x.shape[1:])
        regions = self.regions[chunk.cells]
        for piece in np.unique(regions):
            out[..., regions == piece] = self._sample(
                *self.pieces[piece], x[:, :, regions == piece]
            )
        return out

    def gradient(self, chunk: Chunk, values: np.ndarray, p: int) -> np.ndarray:
        """The spatial gradient ``(3, nq, nc)`` of the best fit of degree p to `on`'s values."""
        key = ("fit", p)
        if key not in chunk.points.cache:
            root = np.sqrt(chunk.points.weights)
            table = chunk.points.table(Lagrange(p))[0]
            chunk.points.cache[key] = np.linalg.pinv(root[:, None] * table) * root
        return chunk.field(Lagrange(p), (chunk.points.cache[key] @ (values - values[:1]))[None])[1][
            0, :3
        ]


def _regions(name: str, keys: list[str], data: MeshData) -> np.ndarray:
    regions = np.full(len(data.cells), -1, dtype=np.int32)
    for i, key in enumerate(keys):
        cells = named(data.names.cells, key, f"subdomain in {name}:")
        if (regions[cells] >= 0).any():
            other = keys[regions[cells].max()]
            raise ValueError(
                f"{name} has two values where {other!r} and {key!r} overlap; give one."
            )
        regions[cells] = i
    if (regions < 0).any():
        raise ValueError(
            f"{name} has no value on {(regions < 0).sum()} cells outside {keys}. Name the rest "
            "with with_subdomains and give it a value too."
        )
    return regions


def checked_mesh(mesh: object) -> MeshData:
    """The arrays of a mesh that a solver can start on."""
    if not isinstance(mesh, MeshHybrid4D):
        raise TypeError(
            f"mesh must be a MeshHybrid4D, not a {type(mesh).__name__}; "
            "MeshHybrid4D.init_extruded makes one of a 3D mesh."
        )
    data = data_of(mesh)
    start = named(data.names.sides, "initial", "boundary, needed for the initial values:")
    if len(data.classify(start)["final"]):
        raise ValueError(
            "The boundary 'initial' lies at the end of time, as after a reflection. Swap the names "
            "with with_boundaries({'initial': 'final', 'final': 'initial'})."
        )
    return data


def conditions(data: MeshData, **kinds: object) -> dict[str, list[tuple[str, np.ndarray, Any]]]:
    """For each kind of condition: a label for messages, the sides and the user's value."""
    found: dict[str, list[tuple[str, np.ndarray, Any]]] = {kind: [] for kind in kinds}
    ends = {
        "initial": "use the argument initial",
        "final": "the equation alone gives the end state",
    }
    for kind, given in kinds.items():
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{kind} must be a dict by boundary name, such as {{'lateral': ...}}.")
        for name, value in (given or {}).items():
            label = f"{kind}[{name!r}]"
            sides = named(data.names.sides, name, f"boundary in {kind}:")
            for end, remedy in ends.items():
                if name == end or np.isin(sides, data.names.sides.get(end, ())).any():
                    raise ValueError(f"{label} puts a condition on the boundary {end!r}; {remedy}.")
            for other, other_sides, _ in (entry for entries in found.values() for entry in entries):
                if other.endswith(f"[{name!r}]") or np.isin(sides, other_sides).any():
                    raise ValueError(
                        f"{other} and {label} are two conditions on the same facets. Keep one, or "
                        "name boundaries that do not overlap."
                    )
            found[kind].append((label, sides, value))
    return found


def prescribed(
    dofs: HybridDofs, data: list[tuple[np.ndarray, Datum]]
) -> tuple[np.ndarray, np.ndarray]:
    """`System.fixed` and `System.values` from data on sides; later entries win where they meet."""
    fixed = np.zeros(dofs.N, dtype=np.int32)
    fixed[: dofs.data.nvertices] = ~dofs.data.cells.used(dofs.data.nvertices)
    values = np.zeros(dofs.N)
    for rank, (sides, datum) in enumerate(data, 1):
        nodes = nodes_on_sides(dofs.data, dofs.components[0].space, sides)
        if nodes.any():
            fixed[nodes] = rank
            values[nodes] = datum.at(dofs.doflocs[:, nodes])
    return fixed, values
