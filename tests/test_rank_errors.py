"""An error on one rank is the same on all, with threads that stand for the ranks."""

import json
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from subprocess import CalledProcessError

import numpy as np
import pytest

from skfem_cubpyr import ConvergenceError
from skfem_cubpyr._runtime.errors import UnsupportedError
from skfem_cubpyr._runtime.mpi import summed, together
from skfem_cubpyr._runtime.settings import LimitError
from skfem_cubpyr.geometry.validity import FoldError
from skfem_cubpyr.slabs.newton import NewtonError

SIZE = 3


class Rank:
    """Like mpi4py's communicators, it pickles what it sends."""

    size = SIZE

    def __init__(self, rank, barrier, sent):
        self.rank, self.barrier, self.sent = rank, barrier, sent

    def allgather(self, value):
        self.sent[self.rank] = pickle.dumps(value)
        self.barrier.wait()
        values = list(map(pickle.loads, self.sent))
        self.barrier.wait()
        return values


def errors_of(work):
    """What each rank raises; afterwards they must still be in step."""
    barrier, sent = threading.Barrier(SIZE, timeout=20), [None] * SIZE

    def run(rank):
        comm = Rank(rank, barrier, sent)
        with pytest.raises(Exception) as caught, together(comm):
            work(comm)
        assert summed(comm, 10**rank) == 111
        return caught.value

    with ThreadPoolExecutor(SIZE) as pool:
        return list(pool.map(run, range(SIZE)))


def raised_on_ranks(errors):
    def work(comm):
        if comm.rank in errors:
            raise errors[comm.rank]
        summed(comm, 1)

    return errors_of(work)


def users_error():
    class SensorError(KeyError):
        def __init__(self, *, channel):
            super().__init__(f"channel {channel} is dead")
            self.channel, self.lock = channel, threading.Lock()

    return SensorError(channel=7)


def failed_slab(kind):
    error = kind("stalled", 0.25, np.ones(3))
    error.time, error.solution = 1.5, lambda x: x
    return error


def out_of_memory():
    with pytest.raises(MemoryError) as caught:
        np.empty(2**60, np.uint8)
    return caught.value


@pytest.mark.parametrize(
    ("make", "attributes"),
    [
        (lambda: failed_slab(ConvergenceError), ["time", "residual", "solution"]),
        (lambda: failed_slab(NewtonError), ["time", "residual", "solution"]),
        (lambda: LimitError("too many cells"), []),
        (lambda: UnsupportedError("not on a part"), []),
        (lambda: FoldError("folds over"), []),
        (lambda: np.linalg.LinAlgError("singular"), []),
        (lambda: FileNotFoundError(2, "No such file", "table.csv"), ["errno", "filename"]),
        (lambda: UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid start byte"), ["start"]),
        (lambda: json.JSONDecodeError("Expecting value", "{\n", 2), ["lineno"]),
        (lambda: CalledProcessError(3, ["gmsh"]), ["returncode"]),
        (lambda: ImportError("no h5py", name="h5py"), ["name"]),
        (out_of_memory, []),
        (users_error, ["channel"]),
    ],
)
def test_class_message_and_attributes_reach_every_rank(make, attributes):
    original = make()
    errors = raised_on_ranks({1: original})
    assert errors[1] is original
    for error in errors[::2]:
        assert type(error) is type(original)
        assert str(error) == str(original)
        assert [getattr(error, a) for a in attributes] == [getattr(original, a) for a in attributes]
        assert "rank 1" in error.__notes__[-1]


def test_a_solution_stays_only_if_every_rank_has_one():
    some = raised_on_ranks({1: failed_slab(ConvergenceError)})
    assert [error.solution for error in some] == [None] * SIZE
    assert [error.iterate is None for error in some] == [True, False, True]
    every = raised_on_ranks({rank: failed_slab(ConvergenceError) for rank in range(SIZE)})
    assert [error.solution(4) for error in every] == [4] * SIZE


def test_ranks_that_fail_in_different_ways_agree_on_one():
    errors = raised_on_ranks({1: LimitError("too many cells"), 2: KeyError("steel")})
    assert [type(error) for error in errors] == [LimitError] * SIZE


@pytest.mark.parametrize("second_fails", [False, True])
def test_no_handler_that_the_failing_rank_has_not_reached_takes_the_error(second_fails):
    """As Newton's method tries again when its linear solver fails."""

    def work(comm):
        if comm.rank == 2:
            raise ConvergenceError("stalled")
        for _ in range(2):
            with suppress(RuntimeError), together(comm):
                if second_fails and comm.rank == 0:
                    raise RuntimeError("singular")
                summed(comm, 1)

    assert [type(error) for error in errors_of(work)] == [ConvergenceError] * SIZE


def test_a_handler_around_the_block_runs_on_every_rank():
    def work(comm):
        try:
            with together(comm):
                if comm.rank == 2:
                    raise LimitError("too many cells")
        except LimitError as error:
            raise ValueError(f"{summed(comm, 1)} ranks: {error}") from None

    assert [str(error) for error in errors_of(work)] == ["3 ranks: too many cells"] * SIZE
