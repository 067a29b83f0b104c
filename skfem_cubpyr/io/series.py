"""Write slices at many times for ParaView."""

import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from skfem.assembly.basis import AbstractBasis

from .._runtime.mpi import Communicator, gathered, is_first, together
from .._runtime.settings import real_array
from .._runtime.types import FilePath
from ..assembly.basis import HybridBasis
from ..geometry.slicing import slice_at, snapped, with_middle_nodes
from . import paraview
from .index import Frame, frame_of, read_index, write_index
from .slices import checked_basis, values_on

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
    values = np.atleast_1d(real_array(times, "times"))
    if values.ndim != 1 or not len(values) or (np.diff(values) <= 0).any():
        raise ValueError("times must be one or more values that increase strictly.")
    for time in values[[0, -1, np.isnan(values).argmax()]]:
        if periodic and np.isfinite(time):
            continue
        snapped(values, time, span, "t")
    return values.tolist()


def _checked_path(path: FilePath) -> Path:
    index = Path(path) if Path(path).suffix else Path(path).with_suffix(".pvd")
    if index.suffix.lower() not in (".pvd", ".xdmf"):
        raise ValueError(f"A time series is written as .pvd or .xdmf, not as {index.suffix}.")
    if not index.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {index}: create the folder {index.parent} first.")
    # ParaView takes a backslash for the end of a folder's name, on every system.
    return index.with_name(index.name.replace("\\", "%5C"))


def _data_folder(name: str) -> str:
    """A folder's name without the characters at which XDMF's readers split a path."""
    return re.sub("[:;|]", "_", name)


class SeriesWriter:
    """Adds steps to a series. The index is replaced last, so it only ever names whole files."""

    def __init__(self, path: FilePath) -> None:
        self.index = _checked_path(path)
        self.folder = self.index.with_name(_data_folder(f"{self.index.stem}_steps"))
        is_pvd = self.index.suffix.lower() == ".pvd"
        self._write_data = paraview.VtuWriter() if is_pvd else paraview.write_hdf5
        self._entry_of = paraview.pvd_entry if is_pvd else paraview.xdmf_entry
        self._mark = ""  # sets this writer's files apart from all others
        self._count = 0

    @cached_property
    def _frames(self) -> list[Frame]:
        """What the index lists; only the first rank asks."""
        return read_index(self.index)

    def times(self, comm: Communicator | None) -> np.ndarray:
        """Of the frames that the series has; every rank must call this."""
        with together(comm):
            times = [frame.time for frame in self._frames] if is_first(comm) else []
        return np.array(gathered(comm, times)[0])

    def write(
        self, steps: Iterable[paraview.Step], comm: Communicator | None, after: float = -np.inf
    ) -> None:
        """Replace the frames ``after`` a time by all steps, or change nothing; on every rank."""
        rank = 0 if comm is None else comm.rank
        self._mark = self._mark or gathered(comm, uuid.uuid4().hex[:8])[0]
        try:
            with together(comm):
                self.folder.mkdir(exist_ok=True)
                mine = self._write_data(self.folder, self._mark, self._count, rank, steps)
            self._count += len(mine)
            added = [list(pieces) for pieces in zip(*gathered(comm, mine), strict=True)]
            with together(comm):
                if rank == 0:
                    self._replace_frames(after, added)
        except BaseException:
            if rank == 0 and self.folder.is_dir():
                self._frames = read_index(self.index)
                self._delete(set(self.folder.glob(f"{self._mark}_*")))
                if not any(self.folder.iterdir()):
                    self.folder.rmdir()
            raise

    def _replace_frames(self, after: float, added: list[list[paraview.Piece]]) -> None:
        new = [frame_of(self._entry_of(self.folder, pieces), self.index) for pieces in added]
        replaced = [frame for frame in self._frames if frame.time > after]
        frames = [frame for frame in self._frames if frame.time <= after] + new
        write_index(self.index, frames)
        self._frames = frames
        written = {self.folder / piece.file for pieces in added for piece in pieces}
        empty = written.difference(*(frame.files for frame in new))  # XDMF lists no empty piece
        if replaced or empty:
            self._delete(empty.union(*(frame.files for frame in replaced)))

    def _delete(self, files: set[Path]) -> None:
        """Those that no frame needs. A copied index lists another series' folder, which stays."""
        for file in files.difference(*(frame.files for frame in self._frames)):
            if file.parent.parent / _data_folder(file.parent.name) == self.folder:
                with suppress(PermissionError):  # Windows keeps what a viewer holds open
                    file.unlink(missing_ok=True)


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
            piece = with_middle_nodes(data, slice_at(data, time, span, broken))
            values = {
                name: values_on(own, piece, u).reshape(prod(own.dofs.fields[0].value_shape), -1).T
                for name, (own, u) in pairs.items()
            }
            yield paraview.Step(time, piece.p.T, piece.t.T, values)

    writer.write(steps(), data.comm)
    return writer.index
