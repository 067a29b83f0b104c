"""Save and load a mesh: its 4D cells, or the 3D mesh and the times of an extrusion."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .._runtime.types import FilePath
from ..formats import archive, mfem
from ..formats.archive import Arrays, checked_indices, checked_reals
from ..formats.listing import DIMENSIONS
from ..formats.opening import CUT_OFF, contents, reading
from ..reference.shape import MAX_FACETS, facets
from ..topology.mesh_data import MeshData, check_joined
from .extrusion import Extrusion, checked_axis, checked_extrusion
from .motion import Motion
from .solid import FACES, SOLIDS, Solid, face_masks
from .spatial_mesh import KINDS

FORMAT, VERSION = "skfem-cubpyr mesh", 5
_KIND_OF = {shape: kind for kind, shape in SOLIDS.items()}
_BASE = "base_"


def _packed_solid(solid: Solid) -> Arrays:
    arrays = {"space_p": solid.p, "space_outer": solid.outer, "space_kept": solid.kept}
    arrays |= {f"space_{kind}": t for kind, t in solid.cells.items()}
    arrays |= archive.packed_names(solid.names, "space_") | archive.packed_bends(solid.bends)
    if solid.red is not None:
        arrays |= archive.packed_red(solid.red, _KIND_OF, "space_")
    return arrays


def packed_extrusion(extrusion: Extrusion) -> Arrays:
    """The entries of an extrusion, but for its times."""
    arrays = _packed_solid(extrusion.solid) | archive.packed_names(extrusion.passing)
    arrays["periodic"] = np.array(extrusion.periodic, dtype=int)
    if motion := extrusion.motion:
        arrays |= {"motion_p": motion.places, "motion_slides": np.array(motion.slides)}
        if motion.keys is not None:
            arrays |= {"motion_keys": motion.keys, "motion_shifts": motion.shifts}
    if base := extrusion.solid.base:
        arrays |= {_BASE + key: array for key, array in _packed_solid(base).items()}
    return arrays


def _unpacked_solid(arrays: Arrays, periodic: tuple[int, ...]) -> Solid:
    p = arrays["space_p"]
    dim = len(p) if p.ndim == 2 and 1 <= len(p) <= 3 else 3
    checked_reals(p, (dim, p.size // dim), "space_p")
    cells = {
        kind: checked_indices(arrays[f"space_{kind}"], (len(face_masks(kind)), -1), 0, p.shape[1])
        for kind in KINDS
        if f"space_{kind}" in arrays and DIMENSIONS[kind] == dim
    }
    counts = [t.shape[1] for t in cells.values()]
    if not sum(counts):
        raise ValueError(f"it has no cells. {CUT_OFF}")
    names = archive.unpacked_names(arrays, counts, [len(FACES[kind]) for kind in cells], "space_")
    outer = checked_indices(arrays["space_outer"], (-1,), 0, MAX_FACETS * sum(counts))
    kept = arrays["space_kept"]
    if kept.dtype != bool or kept.ndim != 1:
        raise ValueError(f"space_kept is no mask of vertices. {CUT_OFF}")
    bends = archive.unpacked_bends(arrays, p.shape[1], dim)
    kinds = {shape: kind for shape, kind in _KIND_OF.items() if shape.dim == dim}
    red = archive.unpacked_red(arrays, kinds, p.shape[1], sum(counts), "space_")
    if red is not None and "wedge" in cells:
        raise ValueError(f"a refined 3D mesh has wedges. {CUT_OFF}")
    return Solid(p, cells, names, outer, kept, periodic, bends=bends, red=red)


def _unpacked_motion(arrays: Arrays, section: MeshData, times: np.ndarray) -> Motion | None:
    if "motion_p" not in arrays:
        return None
    places, keys = arrays["motion_p"], arrays.get("motion_keys")
    nframes = len(times) if places.shape[:1] == times.shape else 2 * len(times) - 1
    checked_reals(places, (nframes, *section.p.shape), "motion_p")
    shifts = places[..., :0]
    if keys is not None:
        checked_indices(keys, (-1,), 0, section.nvertices << 32)
        shape = nframes, len(section.p), len(keys)
        shifts = checked_reals(arrays["motion_shifts"], shape, "motion_shifts")
    return Motion(section, times, places, keys, shifts, bool(arrays["motion_slides"]))


def unpacked_extrusion(arrays: Arrays, times: np.ndarray) -> Extrusion:
    """The extrusion of some entries, checked."""
    axes = archive.periodic_axes(arrays)
    solid = _unpacked_solid(arrays, tuple(axis for axis in axes if axis < 3))
    of_base = {key.removeprefix(_BASE): arrays[key] for key in arrays if key.startswith(_BASE)}
    if of_base:
        solid = replace(solid, base=_unpacked_solid(of_base, ()))
    plain = checked_extrusion(solid, times)
    check_joined(plain.solid.section)
    swept = plain.counts()
    passing = archive.unpacked_names(arrays, list(swept.values()), [len(facets(s)) for s in swept])
    motion = _unpacked_motion(arrays, solid.section, times)
    return Extrusion(solid, times, passing, 3 in axes, motion)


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
