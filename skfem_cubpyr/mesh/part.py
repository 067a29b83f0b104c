"""One MPI rank's part of a mesh."""

import numbers
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from .._mpi import together
from .._support import UnsupportedError, unsupported, whole_number
from ..meshing.partition import Share
from ..meshing.uniform import check_levels, prepared
from ..topology.mesh_data import MeshData
from .hybrid import MeshHybrid4D

_BEFORE = "call it on the whole mesh, before distribute()"


def _collective(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def on_all_ranks(self: "MeshPart", *args: Any, **kwargs: Any) -> Any:
        with together(self._comm):
            return method(self, *args, **kwargs)

    return on_all_ranks


class MeshPart(MeshHybrid4D):
    """What `MeshHybrid4D.distribute` returns. Counts, arrays and bases are local to the rank."""

    to_pyramids, to_pentatopes, restrict, remove_elements, smoothed, with_defaults = (
        unsupported(name, _BEFORE)
        for name in (
            "to_pyramids",
            "to_pentatopes",
            "restrict",
            "remove_elements",
            "smoothed",
            "with_defaults",
        )
    )
    remove_unused_nodes, remove_duplicate_nodes, save, save_npz = (
        unsupported(name, _BEFORE)
        for name in ("remove_unused_nodes", "remove_duplicate_nodes", "save", "save_npz")
    )
    distribute = unsupported("distribute", "this is a part already")
    morphed, scaled, translated, mirrored, with_boundaries, with_subdomains = (
        _collective(getattr(MeshHybrid4D, name))
        for name in (
            "morphed",
            "scaled",
            "translated",
            "mirrored",
            "with_boundaries",
            "with_subdomains",
        )
    )

    def __init__(self, share: Share, comm: Any) -> None:
        self._share, self._comm = share, comm
        self._data, self._labels, self._outer = share.owned()

    @property
    def comm(self) -> Any:
        """The mpi4py communicator."""
        return self._comm

    def _outer_sides(self) -> np.ndarray:
        return self._outer

    def _with(self, data: MeshData) -> "MeshPart":
        if data is self._data:
            return MeshPart(self._share, self._comm)
        if data.red is not None:
            raise UnsupportedError(
                f"A part of a locally refined mesh cannot be changed: {_BEFORE}."
            )
        return MeshPart(
            Share.of(data, self._labels, self._outer, np.arange(self.nelements)), self._comm
        )

    def refined(self, times_or_ix: Any = 1) -> "MeshPart":
        """Refine this rank's cells a number of times; the limit on cells holds for each rank."""
        with together(self._comm):
            if not isinstance(times_or_ix, numbers.Number):
                raise UnsupportedError(f"A part cannot be refined locally: {_BEFORE}.")
            times, share = whole_number(times_or_ix, "The number of refinements", 0), self._share
            if times:
                share = share._replace(data=prepared(share.data))
            check_levels((share.data.red or share.data).cells, times, f"refined({times})")
            for _ in range(times):
                share = share.refined()
        return MeshPart(share, self._comm)

    def integrate(
        self, f: Any, degree: int | None = None, *, tol: float | None = None, **options: Any
    ) -> Any:
        """The integral over all parts, on every rank."""
        with together(self._comm):
            mine = super().integrate(f, degree, tol=tol and tol / self._comm.size, **options)
        return sum(self._comm.allgather(mine))
