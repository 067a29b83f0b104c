"""Plain loops that numba compiles when they are first called, and keeps on disk.

A kernel checks no index, so its caller must. It may call other kernels.
"""

import sys
import threading
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, ParamSpec, TypeVar, cast

import numpy as np

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LOOPS: dict[Callable, FunctionType] = {}  # the plain function behind each kernel
_IN_ANY_ORDER: set[Callable] = set()
_LOCK = threading.Lock()


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Indices that are not negative, in a type for which a kernel need not test that."""
    return np.ascontiguousarray(indices).view(f"u{indices.itemsize}")


def _kind(value: object) -> Hashable:
    """What numba compiles another version for."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, layout, flags.writeable
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value).__name__


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("skfem-cubpyr is compiling its kernels; later runs reuse them.", file=sys.stderr)


def _callees(loop: FunctionType) -> dict[str, FunctionType]:
    """The loops of the kernels that a loop calls, by name."""
    named = {name: loop.__globals__.get(name) for name in loop.__code__.co_names}
    functions = {name: f for name, f in named.items() if isinstance(f, FunctionType)}
    return {name: _LOOPS[f] for name, f in functions.items() if f in _LOOPS}


def _dispatcher(
    loop: FunctionType, suffix: str = "", cached: bool = False, is_inner: bool = False
) -> "Dispatcher":
    from numba import njit

    helpers = {name: _helper(callee) for name, callee in _callees(loop).items()}
    twin = FunctionType(loop.__code__, loop.__globals__ | helpers)
    twin.__qualname__ += suffix
    liberties = {"reassoc", "contract"} if loop in _IN_ANY_ORDER else set()
    # Each wrapper that nothing calls would take time to compile. numba's stubs lack these options.
    bare = partial(cast(Callable, njit), no_cfunc_wrapper=True, no_cpython_wrapper=is_inner)
    quick = partial(bare, forceinline=is_inner, fastmath=liberties, error_model="numpy")
    return quick(twin, cache=cached, nogil=True)


_helper = cache(partial(_dispatcher, is_inner=True))


def _checksum(files: list[Path]) -> str:
    return str([zlib.crc32(file.read_bytes()) for file in files])


@cache
def _source_key() -> str:
    """Names the package's source, since a kernel holds kernels and constants of other files."""
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))
    return f"{zlib.crc32(_checksum(files).encode()):08x}"


_source_key()  # now, since the files may be upgraded under a process that has imported them


def _discard_outdated(folder: Path) -> None:
    """Delete what any other source of the package has compiled."""
    for file in [*folder.glob("*.nb[ic]"), *folder.glob("*.crc")]:
        if _source_key() not in file.name:
            with suppress(OSError):  # another process deletes it too, or holds it open
                file.unlink()


def _cached(loop: FunctionType, arguments: tuple) -> "Dispatcher":
    """The version for some arguments, from the cache if that is whole.

    numba numbers the versions of a function as they arrive, so two processes can mix them up, and
    it would run damaged machine code. So each version has files of its own, with a checksum.
    """
    from llvmlite.binding import get_host_cpu_name
    from numba import __version__, config, typeof

    version = _kind(arguments), __version__, get_host_cpu_name(), vars(config)["BOUNDSCHECK"]
    suffix = f"_{_source_key()}_{zlib.crc32(repr((version, sys.version)).encode()):08x}"
    dispatcher = _dispatcher(loop, suffix, cached=True)
    folder = Path(str(dispatcher.stats.cache_path))
    stem = f"{Path(loop.__code__.co_filename).stem}.{loop.__name__}{suffix}"
    seal = folder / f"{stem}.crc"
    files = sorted(folder.glob(f"{stem}-*.nb[ic]"))
    if not (seal.exists() and seal.read_bytes() == _checksum(files).encode()):
        for file in files:
            file.unlink(missing_ok=True)
        _discard_outdated(folder)
        _announce()
    dispatcher.compile(tuple(map(typeof, arguments)))
    if dispatcher.stats.cache_misses:
        _announce()
        with suppress(OSError):
            seal.write_text(_checksum(sorted(folder.glob(f"{stem}-*.nb[ic]"))), encoding="ascii")
    return dispatcher


def _version(loop: FunctionType, arguments: tuple) -> "Dispatcher":
    try:
        return _cached(loop, arguments)
    except Exception:  # the cache cannot be used; a fault of the loop itself will show again
        _announce()
        return _dispatcher(loop)


def in_any_order(loop: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Below `compiled`: let the compiler regroup sums, so that no term waits for the one before."""
    _IN_ANY_ORDER.add(loop)
    return loop


def compiled(loop: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a kernel of a function. It takes its arguments by position, and frees the GIL."""
    versions: dict[Hashable, Callable[..., _Result]] = {}

    @wraps(loop)
    def kernel(*arguments: object) -> _Result:
        kind = _kind(arguments)
        if kind not in versions:
            with _LOCK:
                if kind not in versions:
                    versions[kind] = _version(_LOOPS[kernel], arguments)
        return versions[kind](*arguments)

    _LOOPS[kernel] = cast(FunctionType, loop)
    return cast(Callable[_Arguments, _Result], kernel)
