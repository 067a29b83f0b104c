"""Save and load a mesh: its 4D cells, or the 3D mesh and the times of an extrusion."""

from pathlib import Path

import numpy as np

from .._runtime.types import FilePath
from ..formats import archive, mfem
from ..formats.archive import Arrays, checked_indices
from ..formats.opening import CUT_OFF, contents, reading
from ..reference.shape import MAX_FACETS, facets
from ..topology.mesh_data import MeshData, check_joined
from .extrusion import Extrusion, checked_axis, checked_extrusion
from .solid import FACES, Solid, face_masks

FORMAT, VERSION = "skfem-cubpyr mesh", 4


def packed_extrusion(extrusion: Extrusion) -> Arrays:
    """The entries of an extrusion, but for its times."""
    solid = extrusion.solid
    arrays = {"space_p": solid.p, "space_outer": solid.outer, "space_kept": solid.kept}
    arrays["periodic"] = np.array(extrusion.periodic, dtype=int)
    arrays |= {f"space_{kind}": t for kind, t in solid.cells.items()}
    arrays |= archive.packed_names(solid.names, "space_") | archive.packed_names(extrusion.passing)
    return arrays | archive.packed_bends(solid.bends)


def unpacked_extrusion(arrays: Arrays, times: np.ndarray) -> Extrusion:
    """The extrusion of some entries, checked."""
    p = arrays["space_p"]
    if p.dtype.kind != "f" or p.shape[:-1] != (3,) or not np.isfinite(p).all():
        raise ValueError(f"space_p is not finite or of the wrong shape. {CUT_OFF}")
    cells = {
        kind: checked_indices(arrays[f"space_{kind}"], (len(face_masks(kind)), -1), 0, p.shape[1])
        for kind in ("hexahedron", "wedge", "pyramid", "tetra")
        if f"space_{kind}" in arrays
    }
    counts = [t.shape[1] for t in cells.values()]
    if not sum(counts):
        raise ValueError(f"it has no cells. {CUT_OFF}")
    names = archive.unpacked_names(arrays, counts, [len(FACES[kind]) for kind in cells], "space_")
    outer = checked_indices(arrays["space_outer"], (-1,), 0, MAX_FACETS * sum(counts))
    kept = arrays["space_kept"]
    if kept.dtype != bool or kept.ndim != 1:
        raise ValueError(f"space_kept is no mask of vertices. {CUT_OFF}")
    axes = archive.periodic_axes(arrays)
    in_space = tuple(axis for axis in axes if axis < 3)
    bends = archive.unpacked_bends(arrays, p.shape[1])
    plain = checked_extrusion(Solid(p, cells, names, outer, kept, in_space, bends=bends), times)
    check_joined(plain.solid.section)
    swept = plain.counts()
    passing = archive.unpacked_names(arrays, list(swept.values()), [len(facets(s)) for s in swept])
    return Extrusion(plain.solid, times, passing, 3 in axes)


def save(mesh: MeshData | Extrusion, path: FilePath) -> None:
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(
            f"A 4D mesh is saved as .npz, and {Path(path).name!r} has another extension. For "
            "ParaView, use save_time_series."
        )
    if isinstance(mesh, Extrusion):
        arrays = packed_extrusion(mesh) | {"times": mesh.times}
    else:
        arrays = archive.packed(mesh)
    archive.write_arrays(path, {"format": np.array(FORMAT), "version": np.array(VERSION)} | arrays)


def _unpacked_mesh(arrays: Arrays) -> MeshData | Extrusion:
    if str(arrays.get("format")) != FORMAT:
        raise ValueError("it is no mesh that MeshHybrid4D.save wrote.")
    archive.check_version(arrays, VERSION)
    if not any(key.startswith("space_") for key in arrays):
        return archive.unpacked(arrays)
    return unpacked_extrusion(arrays, checked_axis(arrays["times"], "times"))


def load(path: FilePath) -> MeshData | Extrusion:
    """Read our format or MFEM's, going by the file's contents."""
    with reading(path) as file:
        with file.open("rb") as stream:
            zipped = stream.read(2) == b"PK"
        if not zipped:
            return mfem.read(contents(file))
        try:
            return _unpacked_mesh(archive.Archive(file).arrays())
        except KeyError as error:
            raise ValueError(f"the entry {error} is missing. {CUT_OFF}") from None
