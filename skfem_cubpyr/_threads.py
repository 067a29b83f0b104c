"""Work on all threads, with results that do not depend on their number."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import TypeVar, cast

from threadpoolctl import ThreadpoolController

from ._settings import thread_count

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_LEAST_SHARE = 1 << 18  # entries; a thread takes as long to start as fewer take to visit
_blas = cache(ThreadpoolController)


class _SerialBlas:
    """Keeps BLAS on one thread. The limit is the whole process's, so the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.users = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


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


def in_order(work: Callable[[_In], _Out], items: Sequence[_In]) -> Iterator[_Out]:
    """``map`` on all threads."""
    threads = min(thread_count(), len(items))
    # BLAS's own threads would fight ours for the cores, and their number changes its rounding.
    with serial_blas:
        if threads <= 1:
            yield from map(work, items)
        else:
            yield from _shared(
                [partial(contextvars.copy_context().run, work, item) for item in items], threads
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
