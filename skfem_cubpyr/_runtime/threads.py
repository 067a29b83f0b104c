"""Work on all threads, with results that do not depend on their number."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar, cast

from threadpoolctl import LibController, ThreadpoolController

from .settings import thread_count

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_LEAST_SHARE = 1 << 18  # entries; a thread takes as long to start as fewer take to visit


def _has_limit_per_thread(library: LibController) -> bool:
    is_local_mkl = "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())
    return is_local_mkl or getattr(library, "threading_layer", "") == "openmp"


@cache
def _blas(per_thread: bool) -> ThreadpoolController:
    """The libraries that have a limit for each thread, or else one for the whole process."""
    blas = ThreadpoolController().select(user_api="blas")
    chosen = [lib for lib in blas.lib_controllers if _has_limit_per_thread(lib) == per_thread]
    return blas.select(filepath=[library.filepath for library in chosen])


class _Limit:
    """Keeps some libraries on one thread, from the first who enters to the last who leaves."""

    def __init__(self, per_thread: bool) -> None:
        self.per_thread = per_thread
        self.lock = threading.RLock()
        self.users = 0
        self.before: dict[LibController, int] = {}

    def _change(self, counts: dict[LibController, int]) -> dict[LibController, int]:
        """Set numbers of threads, and return the old ones of the libraries that have changed."""
        old = {library: library.num_threads for library in counts}
        for library, count in counts.items():
            library.set_num_threads(count)
        # threadpoolctl now ignores all other threads, until this one has left a block of its own.
        with _blas(self.per_thread).limit():
            return {library: n for library, n in old.items() if library.num_threads != n}

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                libraries = _blas(self.per_thread).lib_controllers
                self.before = self._change(dict.fromkeys(libraries, 1))
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self._change(self.before)


class _SerialBlas(threading.local):
    """Keeps BLAS on one thread for each thread that enters."""

    of_process = _Limit(per_thread=False)

    def __init__(self) -> None:
        self.of_thread = _Limit(per_thread=True)

    def __enter__(self) -> None:
        self.of_process.enter()
        self.of_thread.enter()

    def __exit__(self, *error: object) -> None:
        self.of_thread.leave()
        self.of_process.leave()


serial_blas = _SerialBlas()


def _settled(task: Callable[[], _Out]) -> Future[_Out]:
    """Run a task now, but keep its error until its turn comes."""
    future: Future[_Out] = Future()
    try:
        future.set_result(task())
    except Exception as error:
        future.set_exception(error)
    return future


def _shared(tasks: list[Callable[[], _Out]], threads: int) -> Iterator[_Out]:
    """The results of tasks, in order, with a few in flight.

    The caller's thread counts: it takes on a task whenever it would have to wait. With more
    threads than cores, one would often be put to sleep while it holds the interpreter's lock.
    """
    window = 2 * threads + 4
    futures: dict[int, Future[_Out]] = {}
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            for turn in range(len(tasks)):
                for n in range(turn + len(futures), min(turn + window, len(tasks))):
                    futures[n] = pool.submit(tasks[n])
                for n in futures:
                    if futures[turn].done():
                        break
                    if futures[n].cancel():
                        futures[n] = _settled(tasks[n])
                yield futures.pop(turn).result()
        finally:
            pool.shutdown(cancel_futures=True)


def _with_serial_blas(work: Callable[[_In], _Out], item: _In) -> _Out:
    with serial_blas:
        return work(item)


def in_order(work: Callable[[_In], _Out], items: Sequence[_In]) -> Iterator[_Out]:
    """``map`` on all threads."""
    threads = min(thread_count(), len(items))
    # BLAS's own threads would fight ours for the cores, and their number changes its rounding.
    with serial_blas:
        if threads <= 1:
            yield from map(work, items)
        else:
            limited = partial(_with_serial_blas, work)
            yield from _shared(
                [partial(contextvars.copy_context().run, limited, item) for item in items], threads
            )


def in_shares(work: Callable[[int, int], _Out], size: int) -> list[_Out]:
    """``work(share, nshares)`` of each share, with more shares for more entries to visit."""
    count = max(1, min(thread_count(), size // _LEAST_SHARE))
    if count == 1:
        return [work(0, 1)]
    return list(_shared([partial(work, share, count) for share in range(count)], count))


def both(
    first: Callable[[], _In], second: Callable[[], _Out], collective: bool = False
) -> tuple[_In, _Out]:
    """The results of two independent tasks, run at once unless they are ``collective``."""
    if collective:  # all ranks must communicate in the same order
        return first(), second()
    tasks: list[Callable[[], object]] = [first, second]
    return cast(tuple[_In, _Out], tuple(in_order(lambda task: task(), tasks)))
