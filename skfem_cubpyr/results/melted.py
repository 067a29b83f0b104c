"""What has melted of a powder, as arrays in the file of a solution."""

import numpy as np

from ..fields.lattices import Lattice, Melted, Readings
from ..formats.archive import Arrays, checked_indices, checked_reals
from ..formats.opening import CUT_OFF

_PARTS = "box", "counts", "keys", "times", "values"


def packed_melted(melted: Melted | None) -> Arrays:
    if melted is None:
        return {}
    listed = list(filter(None, [*melted.before, melted.during]))
    arrays = {"melted": np.array([len(melted.before), len(listed)])}
    for k, own in enumerate(listed):
        parts = own.lattice.box, own.lattice.counts, own.keys, own.times, own.values
        arrays |= {f"melted_{k}_{name}": part for name, part in zip(_PARTS, parts, strict=True)}
    return arrays


def _readings(arrays: Arrays, k: int) -> Readings:
    box, counts, keys, times, values = (arrays[f"melted_{k}_{name}"] for name in _PARTS)
    counts = checked_indices(counts, (3,), 1, 1 << 21).astype(np.int64)
    is_whole = keys.ndim == times.ndim == 1 and values.shape == (len(times), len(keys))
    if not (is_whole and values.size and keys.dtype == np.int64):
        raise ValueError(f"what has melted of its powder has the wrong shape. {CUT_OFF}")
    return Readings(Lattice(checked_reals(box, (2, 3)), counts), keys, times, values.astype(float))


def unpacked_melted(arrays: Arrays) -> Melted | None:
    if "melted" not in arrays:
        return None
    before, count = checked_indices(arrays["melted"], (2,), 0, len(arrays))
    listed = [_readings(arrays, k) for k in range(count)]
    return Melted(tuple(listed[:before]), listed[-1] if count > before else None)
