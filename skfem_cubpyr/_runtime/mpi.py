"""Collective operations on an MPI communicator."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import ConvergenceError, PackedError
from .support import need

_T = TypeVar("_T")
_depth = ContextVar("depth", default=0)  # the number of open `together` blocks


class Communicator(Protocol):
    """What this package uses of mpi4py's communicators."""

    rank: int
    size: int

    def allgather(self, value: _T) -> list[_T]: ...
    def gather(self, value: _T) -> list[_T] | None: ...
    def alltoall(self, values: list[int]) -> list[int]: ...
    def Alltoallv(self, sent: list[ArrayLike], received: list[ArrayLike]) -> None: ...


def communicator(comm: object) -> Communicator:
    """The mpi4py communicator for a user's argument; this is what starts MPI."""
    mpi = need("mpi4py.MPI", "clusters")
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not (comm is None or isinstance(comm, mpi.Intracomm)):
        raise TypeError(f"comm must be an MPI communicator or None, not a {type(comm).__name__}.")
    return mpi.COMM_WORLD if comm is None else comm


class _Failure(NamedTuple):
    """What a rank that has failed sends in place of the value that the others wait for."""

    depth: int
    rank: int
    error: PackedError

    def unpacked(self) -> Exception:
        error = self.error.unpacked()
        error.add_note(f"This error comes from rank {self.rank}.")
        return error


class _Unwinding(BaseException):
    """Takes a rank to the end of the block that has failed on another, past every ``except``.

    A handler on the way might try again, and wait for ever for the rank that has left.
    """

    def __init__(self, failure: _Failure) -> None:
        self.failure = failure


def _tell_others(comm: Communicator, error: Exception) -> None:
    """Of errors that differ in class or in place, all ranks go by the outermost one."""
    mine = _Failure(_depth.get(), comm.rank, PackedError(error))
    failures = [report for report in comm.allgather(mine) if isinstance(report, _Failure)]
    first = min(failures)
    kinds = {failure.rank: (failure.depth, failure.error.classes) for failure in failures}
    alike = [rank for rank, kind in kinds.items() if kind == kinds[first.rank]]
    if comm.rank not in alike:
        raise _Unwinding(first)
    if isinstance(error, ConvergenceError) and len(alike) < comm.size:
        error.solution = None  # any use of it would wait for the ranks that have none


@contextmanager
def together(comm: Communicator | None) -> Iterator[None]:
    """Run work, and raise the same error on every rank if it fails on any. ``None`` is serial.

    The others learn of a failure in their next `gathered`. So the work may call that freely, and
    must call it right before any other collective operation.
    """
    if comm is None:
        yield
        return
    token = _depth.set(_depth.get() + 1)
    try:
        try:
            yield
        except Exception as error:
            _tell_others(comm, error)
            raise
        gathered(comm, None)
    except _Unwinding as unwinding:
        if unwinding.failure.depth < _depth.get():
            raise
        raise unwinding.failure.unpacked() from None
    finally:
        _depth.reset(token)


def gathered(comm: Communicator | None, value: _T) -> list[_T]:
    """Every rank's value."""
    values = [value] if comm is None else comm.allgather(value)
    failures = [report for report in values if isinstance(report, _Failure)]
    if failures:
        raise _Unwinding(min(failures))
    return values


def summed(comm: Communicator | None, value: ArrayLike) -> np.ndarray:
    """The sum of all ranks' numbers or arrays."""
    array = np.asarray(value)
    is_count = array.dtype.kind in "bi"  # NumPy's default for those may have 32 bits
    wide: type | None = np.int64 if is_count else None
    return np.sum(gathered(comm, array), axis=0, dtype=wide)


def ends_of(comm: Communicator | None, values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest of all ranks' values; ∞ and −∞ if there are none."""
    mine = values.min(initial=np.inf), values.max(initial=-np.inf)
    lows, highs = zip(*gathered(comm, mine), strict=True)
    return float(min(lows)), float(max(highs))


def everywhere(comm: Communicator | None, condition: object) -> bool:
    """Whether a condition holds on all ranks."""
    return all(gathered(comm, bool(condition)))


def is_first(comm: Communicator | None) -> bool:
    return comm is None or comm.rank == 0


def check_same(comm: Communicator | None, what: str, *arrays: np.ndarray) -> None:
    """Raise on every rank unless all have the same arrays."""
    if comm is None:
        return
    sums = [(array.shape, zlib.crc32(array.tobytes())) for array in arrays]
    if any(other != sums for other in gathered(comm, sums)):
        raise ValueError(f"{what} must be the same on every rank; use comm.bcast, or seed alike.")


def scrambled(x: np.ndarray) -> np.ndarray:
    """A bijection of 64-bit words that spreads every bit (the finaliser of SplitMix64)."""
    x = x.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
    return x ^ x >> np.uint64(31)


class Sharing:
    """Combine values over the ranks that hold the same 128-bit label, ``(2, n)``.

    Each label has a home rank that its bits choose, so no rank sees more than its share.
    """

    def __init__(self, comm: Communicator, labels: np.ndarray) -> None:
        self.comm = comm
        gathered(comm, None)
        homes = (scrambled(labels[0]) % np.uint64(comm.size)).astype(np.int64)
        self.order = np.argsort(homes, kind="stable")
        self.sent = np.bincount(homes, minlength=comm.size)
        self.received = np.array(comm.alltoall(self.sent.tolist()))
        low, high = (self._swap(word[self.order], self.sent, self.received) for word in labels)
        self.grouped = np.lexsort((low, high))
        new = (np.diff(low[self.grouped]) != 0) | (np.diff(high[self.grouped]) != 0)
        self.starts = np.flatnonzero(np.append(True, new)[: len(low)])

    def _swap(
        self, values: np.ndarray, out_counts: np.ndarray, in_counts: np.ndarray
    ) -> np.ndarray:
        arrived = np.empty(in_counts.sum(), dtype=values.dtype)
        self.comm.Alltoallv([values, out_counts.tolist()], [arrived, in_counts.tolist()])
        return arrived

    def combine(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """For each label, ``operation`` over the values of all that hold it."""
        gathered(self.comm, None)
        arrived = self._swap(values[self.order], self.sent, self.received)
        combined = operation.reduceat(arrived[self.grouped], self.starts)
        arrived[self.grouped] = combined.repeat(np.diff(self.starts, append=len(arrived)))
        out = np.empty_like(values)
        out[self.order] = self._swap(arrived, self.received, self.sent)
        return out
