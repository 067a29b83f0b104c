"""Write slices at many times for ParaView."""

import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from skfem.assembly.basis import AbstractBasis

from .._mpi import Communicator, gathered, together
from .._support import replacing
from .._types import FilePath
from ..assembly.basis import HybridBasis
from ..geometry.slicing import slice_at, snapped
from . import paraview
from .slices import checked_basis, values_on

_FORMATS: dict[str, Callable[..., list[paraview.Piece]]] = {
    ".pvd": paraview.write_vtu,
    ".xdmf": paraview.write_hdf5,
}
# The data files of a series: a mark of the run that wrote them, the first step, and the rank.
_OURS = re.compile(r"([0-9a-f]{8}_)?\d+(_\d+)?\.(p?vtu|h5)")
Fields = Mapping[str, np.ndarray | tuple[HybridBasis, np.ndarray]]


def check_field_name(name: object) -> None:
    unfit = "[\0-\x1f\ud800-\udfff\ufffe\uffff]"
    if not isinstance(name, str) or not name or re.search(unfit, name):
        raise ValueError(f"The field name {name!r} must be text without control characters.")


def _checked_fields(
    basis: HybridBasis, fields: object
) -> dict[str, tuple[HybridBasis, np.ndarray]]:
    if not isinstance(fields, Mapping):
        raise TypeError("fields must map names to DOF vectors, such as {'temperature': u}.")
    checked = {}
    for name, given in fields.items():
        check_field_name(name)
        own = basis
        if isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0]):
            first, second = given if isinstance(given[0], AbstractBasis) else given[::-1]
            own, given = checked_basis(first), second
        if own.mesh is not basis.mesh and own.mesh != basis.mesh:
            raise ValueError(f"The field {name!r} is on another mesh; write a series for each.")
        if np.shape(given) != (own.N,):
            raise ValueError(
                f"The field {name!r} has shape {np.shape(given)}, but the basis has {own.N} DOFs. "
                "Give a field of another basis as a pair (basis, u)."
            )
        if np.iscomplexobj(given):
            raise ValueError(f"The field {name!r} is complex; write its real and imaginary parts.")
        checked[name] = own, np.asarray(given)
    return checked


def checked_times(times: ArrayLike, span: tuple[float, float], periodic: bool) -> list[float]:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or not len(values) or (np.diff(values) <= 0).any():
        raise ValueError("times must be one or more values that increase strictly.")
    for time in values[[0, -1, np.isnan(values).argmax()]]:
        if periodic and np.isfinite(time):
            continue
        snapped(values, time, span, "t")
    return values.tolist()


def _checked_path(path: FilePath) -> Path:
    index = Path(path) if Path(path).suffix else Path(path).with_suffix(".pvd")
    if index.suffix.lower() not in _FORMATS:
        raise ValueError(f"A time series is written as .pvd or .xdmf, not as {index.suffix}.")
    if not index.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {index}: create the folder {index.parent} first.")
    return index


class SeriesWriter:
    """Adds steps to a series. The index is replaced last, so it names whole files of one run."""

    def __init__(self, path: FilePath) -> None:
        self.index = _checked_path(path)
        # In XDMF, a colon ends the name of a file.
        stem = self.index.stem.replace(":", "_") if self._hdf5 else self.index.stem
        self.folder = self.index.with_name(f"{stem}_steps")
        self.steps: list[list[paraview.Piece]] = []  # by step and rank
        self.mark = ""

    def append(self, steps: Iterable[paraview.Step], comm: Communicator | None) -> None:
        """Write some steps, all or none; every rank must call this."""
        rank = 0 if comm is None else comm.rank
        suffix = self.index.suffix.lower()
        self.mark = self.mark or gathered(comm, uuid.uuid4().hex[:8])[0]
        listed = self.steps
        try:
            with together(comm):
                self.folder.mkdir(exist_ok=True)
                mine = _FORMATS[suffix](self.folder, self.mark, len(listed), rank, steps)
            added = [list(pieces) for pieces in zip(*gathered(comm, mine), strict=True)]
            with together(comm):
                if rank == 0:
                    self._write_index(added)
            self.steps = listed + added
        finally:
            if rank == 0 and (not listed or self.steps is listed):
                self._tidy()

    def _write_index(self, added: list[list[paraview.Piece]]) -> None:
        if self.index.suffix.lower() == ".pvd":
            paraview.join_pieces(self.folder, added)
            root = paraview.pvd_index(self.folder.name, self.steps + added)
        else:
            root = paraview.xdmf_index(self.folder.name, self.steps + added)
        with replacing(self.index) as temporary:
            paraview.write_xml(root, temporary)

    def _tidy(self) -> None:
        """Remove the data files of this format that the index does not name."""
        if not self.folder.is_dir():
            return
        index = self.index.read_text(encoding="utf-8") if self.index.is_file() else ""
        named = {found[0] for found in _OURS.finditer(index)}
        joined = {name.removesuffix(".pvtu") for name in named}
        for file in self.folder.iterdir():
            ours = _OURS.fullmatch(file.name) and (file.suffix == ".h5") == self._hdf5
            unused = file.name not in named and file.stem.rpartition("_")[0] not in joined
            if ours and unused and (self.steps or file.name.startswith(self.mark)):
                file.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()

    @property
    def _hdf5(self) -> bool:
        return self.index.suffix.lower() == ".xdmf"


def save_time_series(path: FilePath, basis: HybridBasis, fields: Fields, times: ArrayLike) -> Path:
    """Write ``fields``, DOF vectors by name, at the increasing ``times``; returns the file to open.

    A field on another basis of the same mesh is given as a pair ``(basis, u)``. ``path`` ends in
    ``.pvd`` (the default) or ``.xdmf``. The data go into the folder ``<name>_steps`` beside it.
    Nothing is replaced until all is written. On a part, every rank must call this, and writes its
    own pieces.
    """
    data = checked_basis(basis).dofs.data
    span = data.span()
    with together(data.comm):
        writer = SeriesWriter(path)
        pairs = _checked_fields(basis, fields)
        instants = checked_times(times, span, 3 in data.periodic)
    bases = [basis, *(own for own, _ in pairs.values())]
    broken = not all(own.dofs.components[0].space.continuous for own in bases)

    def steps() -> Iterator[paraview.Step]:
        for time in instants:
            piece = slice_at(data, time, span, broken)
            values = {
                name: values_on(own, piece, u).reshape(prod(own.dofs.fields[0].value_shape), -1).T
                for name, (own, u) in pairs.items()
            }
            yield paraview.Step(time, piece.p.T, piece.t.T.astype(np.int64), values)

    writer.append(steps(), data.comm)
    return writer.index
