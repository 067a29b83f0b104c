"""The file of a solution: plain arrays in an ``.npz`` archive, as docs/files.md describes it."""

import json
import numbers
from collections.abc import Mapping

import numpy as np

from ..assembly.dofs import HybridDofs
from ..element.elements import ElementHybrid4D
from ..fields.field import Field, MeshField, ProductField
from ..formats import archive
from ..formats.archive import Archive, Arrays, checked_indices
from ..formats.opening import CUT_OFF
from ..mesh.hybrid import MeshHybrid4D, extruded_mesh, mesh_from
from ..meshing.extrusion import checked_axis
from ..meshing.storing import packed_extrusion, unpacked_extrusion
from .curves import TemperatureDependent, table_of

FORMAT, VERSION = "skfem-cubpyr solution", 1


def checked_reals(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.dtype.kind != "f" or array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"an array of values is not finite or of the wrong shape. {CUT_OFF}")
    return array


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


def unpacked_fields(file: Archive, arrays: Arrays) -> tuple[MeshHybrid4D, dict[str, Field]]:
    times = checked_axis(arrays["times"], "times")
    p = int(checked_indices(arrays["degree"], (), 1, 100))
    if "space_p" not in arrays:
        dofs = HybridDofs(archive.unpacked(arrays), ElementHybrid4D(p), limited=False)
        return mesh_from(dofs.data), {
            name: MeshField(dofs, checked_reals(u, (dofs.N,)), times)
            for name, u in file.fields((dofs.N,)).items()
        }
    extrusion = unpacked_extrusion(arrays, times)
    dofs = HybridDofs(extrusion.solid.section, ElementHybrid4D(p))
    shape = (p * extrusion.nsteps + 1, dofs.N)
    return extruded_mesh(extrusion), {
        name: ProductField(extrusion, dofs, checked_reals(u, shape))
        for name, u in file.fields(shape).items()
    }


def _plain(value: object) -> object:
    if isinstance(value, TemperatureDependent) and (table := table_of(value)) is not None:
        return {"table": table.tolist()}
    if isinstance(value, Mapping):
        return {"subdomains": {key: _plain(part) for key, part in value.items()}}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(part) for part in value]
    if value is None or isinstance(value, numbers.Real):
        return None if value is None else float(value)
    raise TypeError("A function cannot be stored.")


def _restored(value: object) -> object:
    if isinstance(value, dict) and "table" in value:
        return TemperatureDependent(*value["table"])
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
