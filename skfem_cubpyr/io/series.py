"""Write slices at many times for ParaView."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._mpi import gathered, together
from .._support import replacing
from .._types import FilePath
from ..assembly.basis import HybridBasis
from ..geometry.slicing import snapped
from . import paraview
from .slices import checked_basis, cut, values_on

_FORMATS: dict[str, tuple[Callable[..., list], Callable[..., paraview.Element]]] = {
    ".pvd": (paraview.write_vtu, paraview.pvd_index),
    ".xdmf": (paraview.write_hdf5, paraview.xdmf_index),
}


def _checked_fields(basis: HybridBasis, fields: object) -> dict[str, np.ndarray]:
    if not isinstance(fields, Mapping):
        raise TypeError("fields must map names to DOF vectors, such as {'temperature': u}.")
    checked = {}
    for name, given in fields.items():
        if (
            not isinstance(name, str)
            or not name
            or re.search("[\0-\x1f\ud800-\udfff\ufffe\uffff]", name)
        ):
            raise ValueError(f"The field name {name!r} must be text without control characters.")
        checked[name] = basis.dofs.checked(given, f"The field {name!r}")
        if np.iscomplexobj(checked[name]):
            raise ValueError(f"The field {name!r} is complex; write its real and imaginary parts.")
    return checked


def _checked_times(times: ArrayLike, span: tuple[float, float]) -> list[float]:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or not len(values) or (np.diff(values) <= 0).any():
        raise ValueError("times must be one or more values that increase strictly.")
    for time in values:
        snapped(values, time, span, "t")
    return values.tolist()


def _checked_path(path: FilePath) -> Path:
    index = Path(path) if Path(path).suffix else Path(path).with_suffix(".pvd")
    if index.suffix.lower() not in _FORMATS:
        raise ValueError(f"A time series is written as .pvd or .xdmf, not as {index.suffix}.")
    if not index.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {index}: create the folder {index.parent} first.")
    if index.suffix.lower() == ".xdmf" and ":" in index.name:
        raise ValueError("XDMF cannot refer to a file name with a colon; choose another, or .pvd.")
    return index


def save_time_series(
    path: FilePath, basis: HybridBasis, fields: Mapping[str, np.ndarray], times: ArrayLike
) -> Path:
    """Write ``fields``, DOF vectors by name, at the increasing ``times``; returns the file to open.

    ``path`` ends in ``.pvd`` (the default) or ``.xdmf``. The data go into the folder
    ``<name>_steps`` beside it. Nothing is replaced until all is written. On a part, every rank
    must call this, and writes its own pieces.
    """
    basis = checked_basis(basis)
    comm = basis.dofs.data.comm
    span = basis.dofs.data.span()
    rank = 0 if comm is None else comm.rank
    with together(comm):
        index = _checked_path(path)
        vectors = _checked_fields(basis, fields)
        instants = _checked_times(times, span)
    write_pieces, make_index = _FORMATS[index.suffix.lower()]
    folder = index.with_name(f"{index.stem}_steps")
    staging = index.with_name(f".{gathered(comm, uuid.uuid4().hex)[0]}.tmp")

    def steps() -> Iterator[paraview.Step]:
        for time in instants:
            piece = cut(basis, time, span)
            width = len(basis.dofs.components)
            values = {
                name: values_on(basis, piece, u).reshape(width, -1).T for name, u in vectors.items()
            }
            yield paraview.Step(time, piece.p.T, piece.t.T.astype(np.int64), values)

    try:
        with together(comm):
            staging.mkdir(exist_ok=True)
            report = write_pieces(staging, rank, steps())
        reports = gathered(comm, report)
        with together(comm):
            if rank == 0:
                with replacing(index) as temporary:
                    paraview.write_xml(
                        make_index(staging, folder.name, instants, reports), temporary
                    )
                    folder.mkdir(exist_ok=True)
                    for file in list(staging.iterdir()):
                        os.replace(file, folder / file.name)
    finally:
        if rank == 0:
            shutil.rmtree(staging, ignore_errors=True)
    return index
