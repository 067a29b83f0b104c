"""How a mesh's methods act on one MPI rank's part."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from .._runtime.errors import UnsupportedError
from .._runtime.mpi import together
from ..meshing.partition import Share
from ..refinement.uniform import check_levels, prepared
from ..topology.mesh_data import MeshData, Part
from .queries import MeshQueries, comm_of

_Mesh = TypeVar("_Mesh", bound=MeshQueries)
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_Method = Callable[Concatenate[_Mesh, _Arguments], _Result]
BEFORE = "call it on the whole mesh, before distribute()"


def collective(method: _Method[_Mesh, _Arguments, _Result]) -> _Method[_Mesh, _Arguments, _Result]:
    """Mark a method that every rank calls: an error on one is raised on all."""

    @wraps(method)
    def on_all_ranks(
        mesh: _Mesh, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        with together(comm_of(mesh)):
            return method(mesh, *args, **kwargs)

    return on_all_ranks


def whole_only(method: _Method[_Mesh, _Arguments, _Result]) -> _Method[_Mesh, _Arguments, _Result]:
    """Mark a method that a part refuses."""

    @wraps(method)
    def on_whole(mesh: _Mesh, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if comm_of(mesh) is not None:
            raise UnsupportedError(f"{method.__name__} is not available on a part: {BEFORE}.")
        return method(mesh, *args, **kwargs)

    return on_whole


def changed_share(data: MeshData, part: Part) -> Share:
    """The share of a part whose names or coordinates have changed."""
    if data.red is not None:
        raise UnsupportedError(f"A part of a locally refined mesh cannot be changed: {BEFORE}.")
    return Share.of(data, part.labels, part.outer, np.arange(len(data.cells)))


def refined_share(share: Share, times: int) -> Share:
    """Refine one rank's cells; the limit on cells holds for each rank."""
    share = replace(share, data=prepared(share.data))
    check_levels((share.data.red or share.data).cells, times, f"refined({times})")
    for _ in range(times):
        share = share.refined()
    return share
