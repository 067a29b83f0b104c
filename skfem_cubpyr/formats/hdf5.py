"""Read HDF5 through h5py, with its errors and its claims checked."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.support import need
from .opening import CUT_OFF, check_unpacked

if TYPE_CHECKING:
    import h5py

MAGIC = b"\x89HDF\r\n\x1a\n"


@contextmanager
def opened(data: bytes) -> Iterator["h5py.File"]:
    library = need("h5py", "files")
    try:
        with library.File(io.BytesIO(data), "r") as root:
            yield root
    except (OSError, KeyError, RuntimeError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"its HDF5 structure is broken ({error}). {CUT_OFF}") from None


def array_of(dataset: "h5py.Dataset", file_size: int) -> np.ndarray:
    check_unpacked(dataset.size * dataset.dtype.itemsize, file_size)
    return np.asarray(dataset[()])
