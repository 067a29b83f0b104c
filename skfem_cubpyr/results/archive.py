"""The file of a solution: plain arrays in an ``.npz`` archive, as docs/files.md describes it."""

import json
import numbers
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from ..assembly.dofs import HybridDofs
from ..element.function_spaces import Lagrange
from ..fields.field import Field, MeshField, ProductField
from ..formats import archive
from ..formats.archive import Archive, Arrays, checked_indices, checked_reals
from ..formats.opening import CUT_OFF
from ..inputs.curves import TemperatureDependent, table_of
from ..inputs.powder import Powder
from ..mesh.hybrid import MeshHybrid4D, mesh_from
from ..meshing.extrusion import checked_axis
from ..meshing.storing import packed_extrusion, unpacked_extrusion
from .unknowns import Unknown, scalar_element

FORMAT, VERSION = "skfem-cubpyr solution", 4


def checked_bounds(array: np.ndarray) -> tuple[float, float]:
    if array.dtype.kind != "f" or array.shape != (2,) or not array[0] <= array[1]:
        raise ValueError(f"its bounds are no lowest and highest value. {CUT_OFF}")
    return float(array[0]), float(array[1])


def packed_fields(fields: Mapping[str, Field]) -> Arrays:
    """Fields on one mesh, with that mesh."""
    first = next(iter(fields.values()))
    arrays = {"format": np.array(FORMAT), "version": np.array(VERSION), "times": first.times}
    arrays["degree"] = np.array(first.space.p)
    if isinstance(first, ProductField):
        arrays |= packed_extrusion(first.extrusion)
    else:
        arrays |= archive.packed(first.dofs.data)
    return arrays | {f"field_{name}": field.values for name, field in fields.items()}


def packed_unknowns(unknowns: list[Unknown], fields: Mapping[str, Field]) -> Arrays:
    """What a solution of neither heat nor waves needs."""
    spaces = [fields[unknown.components[0]].space for unknown in unknowns]
    rows = [
        asdict(unknown) | {"degree": space.p, "continuous": space.continuous}
        for unknown, space in zip(unknowns, spaces, strict=True)
    ]
    described = {"equation": "forms", "unknowns": json.dumps(rows)}
    return {key: np.array(value) for key, value in described.items()}


def unpacked_unknowns(arrays: Arrays) -> dict[Unknown, Lagrange]:
    found = {}
    for row in json.loads(str(arrays.get("unknowns", "[]"))):
        shape = checked_indices(np.array(row["shape"], dtype=int), (-1,), 1, 1000)
        p = int(checked_indices(np.array(row["degree"]), (), 1, 100))
        flags = bool(row["evolves"]), bool(row.get("is_complex"))
        unknown = Unknown(str(row["name"]), tuple(shape[:2].tolist()), *flags)
        found[unknown] = Lagrange(p, bool(row["continuous"]))
    return found


def unpacked_fields(file: Archive, arrays: Arrays) -> tuple[MeshHybrid4D, dict[str, Field]]:
    times = checked_axis(arrays["times"], "times")
    extrusion = unpacked_extrusion(arrays, times) if "space_p" in arrays else None
    data = archive.unpacked(arrays) if extrusion is None else extrusion.solid.section

    def read(space: Lagrange, names: list[str] | None) -> dict[str, Field]:
        dofs = HybridDofs(data, scalar_element(space), limited=False)
        shape = (dofs.N,) if extrusion is None else (space.p * extrusion.nsteps + 1, dofs.N)
        values = {name: checked_reals(u, shape) for name, u in file.fields(shape, names).items()}
        if extrusion is None:
            return {name: MeshField(dofs, u, times) for name, u in values.items()}
        return {name: ProductField(extrusion, dofs, u) for name, u in values.items()}

    fields: dict[str, Field] = {}
    for unknown, space in unpacked_unknowns(arrays).items():
        fields |= read(space, unknown.components)
    fields = fields or read(Lagrange(int(checked_indices(arrays["degree"], (), 1, 100))), None)
    return mesh_from(extrusion or data), fields


def _plain(value: object) -> object:
    if isinstance(value, TemperatureDependent) and (table := table_of(value)) is not None:
        return {"table": table.tolist()}
    if isinstance(value, Powder):
        return {"powder": _plain(list(vars(value).values()))}
    if isinstance(value, Mapping):
        return {"subdomains": {key: _plain(part) for key, part in value.items()}}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(part) for part in value]
    if value is None:
        return None
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError("A function cannot be stored.")


def _restored(value: object) -> object:
    if isinstance(value, dict) and "table" in value:
        return TemperatureDependent(*value["table"])
    if isinstance(value, dict) and "powder" in value:
        return Powder(*map(_restored, value["powder"]))  # type: ignore[arg-type]
    if isinstance(value, dict):
        return {key: _restored(part) for key, part in value["subdomains"].items()}
    return [_restored(part) for part in value] if isinstance(value, list) else value


def packed_material(given: Mapping[str, object] | None) -> Arrays:
    """A material's arguments, if they are numbers and tables."""
    try:
        return {} if given is None else {"material": np.array(json.dumps(_plain(given)))}
    except TypeError:
        return {}


def unpacked_material(arrays: Arrays) -> dict[str, object] | None:
    found = _restored(json.loads(str(arrays["material"]))) if "material" in arrays else None
    return found if isinstance(found, dict) else None
