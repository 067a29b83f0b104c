"""Threads change the time that work takes, and nothing else."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from itertools import permutations

import numpy as np
import pytest
from skfem import Basis, BilinearForm, Functional, LinearForm
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_info, threadpool_limits

from skfem_cubpyr import ElementHybrid4D, settings
from skfem_cubpyr._runtime.threads import in_order

from .kit import ROOT, half, jiggled


@pytest.fixture(params=[1, 2, 5])
def threads(request, monkeypatch):
    monkeypatch.setattr(settings, "threads", request.param)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("distortion", [0, 0.01])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "form",
    [
        BilinearForm(lambda u, v, w: np.exp(w.x[0]) * dot(grad(u), grad(v))),
        LinearForm(lambda v, w: np.sin(w.x[0]) * v),
        Functional(lambda w: np.sin(w.x[0])),
    ],
    ids=lambda form: type(form).__name__,
)
@pytest.mark.slow
def test_results_are_the_same_to_the_last_bit(form, degree, distortion, monkeypatch):
    mesh, found = jiggled(half(1), distortion), []
    for count in (1, 2, 5):
        monkeypatch.setattr(settings, "threads", count)
        with threadpool_limits(2):
            result = form.assemble(Basis(mesh, ElementHybrid4D(degree)))
        found.append(result.data if isinstance(form, BilinearForm) else result)
    assert all(np.array_equal(found[0], other) for other in found)


def test_each_item_is_done_once_and_comes_in_order(threads):
    pauses, done = np.random.default_rng(0).uniform(0, 0.002, 60), []

    def work(n):
        time.sleep(pauses[n])
        done.append(n)
        return n * n

    assert list(in_order(work, range(60))) == [n * n for n in range(60)]
    assert sorted(done) == list(range(60))


def test_the_first_error_in_order_is_raised_even_if_it_is_late(threads):
    def work(n):
        time.sleep(0.05 * (n == 3))
        if n >= 3:
            raise ValueError(f"item {n}")
        return n

    found = []
    with pytest.raises(ValueError, match=r"item 3$"):
        found.extend(in_order(work, range(40)))
    assert found == [0, 1, 2]


def test_stopping_early_leaves_no_work_thread_or_limit_behind(threads):
    done, running = [], threading.active_count()
    with threadpool_limits(2):
        before = blas_threads()
        results = in_order(done.append, range(1000))
        next(results)
        results.close()
        assert blas_threads() == before
    assert len(done) < 20
    assert threading.active_count() == running


def test_numpys_error_state_reaches_every_thread(threads):
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("NumPy 1 keeps its error state by thread")

    def work(n):
        time.sleep(0.001)
        return np.geterr()["divide"]

    with np.errstate(divide="raise"):
        assert set(in_order(work, range(20))) == {"raise"}


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_overlapping_work_restores_blas_whichever_ends_last(order, threads):
    with threadpool_limits(2):
        before = blas_threads()
        runs = [in_order(abs, range(5)) for _ in order]
        assert [next(run) for run in runs] == [0, 0, 0]
        for n in order:
            assert set(blas_threads()) == {1}
            assert list(runs[n]) == [1, 2, 3, 4]
        assert blas_threads() == before


@pytest.fixture
def two_blas_threads():
    """As a process starts on two cores: no thread that is alive has set the limit."""

    def limit(limits):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, limits, "blas").result()

    before = max(blas_threads())
    limit(2)
    yield
    limit(before)


def overlap_two_users(last):
    """Two threads begin to work in turn and stay alive; either may be the last to end."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        runs = {user: in_order(abs, range(5)) for user in (first, second)}
        before = first.submit(blas_threads).result()
        assert set(before) == {2}
        for user, run in runs.items():
            user.submit(next, run).result()
        for user in [first, second] if last == "second" else [second, first]:
            assert set(user.submit(blas_threads).result()) == {1}
            user.submit(list, runs[user]).result()
        assert [user.submit(blas_threads).result() for user in runs] == [before, before]
    assert blas_threads() == before


@pytest.mark.parametrize("last", ["first", "second"])
def test_blas_is_limited_and_restored_for_two_threads_of_the_user(last, threads, two_blas_threads):
    overlap_two_users(last)


def test_a_limit_of_the_user_that_ends_during_work_stays_lifted(two_blas_threads):
    with ThreadPoolExecutor(1) as other:
        run = in_order(abs, range(5))
        with threadpool_limits(1):
            other.submit(next, run).result()
        other.submit(list, run).result()
    assert set(blas_threads()) == {2}


def check_all_threads_are_limited():
    """Those of the user and ours."""
    settings.threads = 3
    all_at_work = threading.Barrier(3, timeout=60)

    def work(_):
        all_at_work.wait()
        return set(blas_threads())

    assert "mkl" in [pool["internal_api"] for pool in threadpool_info()]
    assert list(in_order(work, range(3))) == [{1}] * 3
    overlap_two_users("first")
    overlap_two_users("second")


WITH_MKL = """
import ctypes, os, sys
os.environ.update(OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2", MKL_NUM_THREADS="2")
os.environ.update(MKL_DYNAMIC="false")
ctypes.CDLL(sys.argv[1])
from tests.test_threads import check_all_threads_are_limited
check_all_threads_are_limited()
"""


@pytest.mark.slow
def test_mkl_is_limited_in_every_thread():
    files = [file for package in metadata.distributions(name="mkl") for file in package.files]
    libraries = [file.locate() for file in files if file.name.startswith("libmkl_rt.so")]
    if not libraries:
        pytest.skip("MKL is absent; the extra `peers` brings it")
    command = [sys.executable, "-c", WITH_MKL, libraries[0]]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
