"""Read a user's function as a formula, by calling it on symbols.

Each entry of the arrays that it gets is a `Symbol` that knows its cell and point. Symbols of
different places refuse to combine, and none turns into a number, so a function that returns has
neither looked across points nor branched on its data. No sample decides any of that.
"""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..symbolic.formulas import Along, Leaf, Table, Term, apply, number
from .arguments import LazyField

Place = tuple[int, int]  # a cell and a point in it, or how many there are of each

ACROSS = "combines or picks values across cells or points, as sum, max, mean and indexing do"
_NUMBER = "needs plain numbers, as an if statement, a float array or a compiled routine does"
_AMBIGUOUS = "adds truth values in a plain array; to count them, multiply them by 1.0 first"
_DEEPEST = 250  # operations on each other's results; formulas are walked by recursion
# What NumPy does to arrays of truths.
_ON_TRUTHS: dict[Callable, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.add: np.logical_or,
    np.multiply: np.logical_and,
}
_COUNTING = (np.sum, np.mean, np.cumsum, np.prod, np.cumprod)  # which take truths as numbers


class Untraceable(BaseException):
    """The function does what symbols cannot follow. No ``except Exception`` swallows this."""


def symbols(terms: Sequence[Term], size: Place) -> np.ndarray:
    """Each of some terms at every place, ``(len(terms), *size)``."""
    out = np.empty((len(terms), *size), dtype=object)
    for i, cell, point in np.ndindex(out.shape):
        out[i, cell, point] = Symbol((cell, point), terms[i])
    return out


def term_of(entry: object) -> Term:
    if isinstance(entry, Symbol):
        return entry.term
    value = np.asarray(entry)
    if value.dtype.kind not in "biufc" or value.ndim:
        raise Untraceable(_NUMBER)
    return number(value)


def _is_truth(entry: object) -> bool:
    return entry.is_truth if isinstance(entry, Symbol) else isinstance(entry, (bool, np.bool_))


def _gives_truth(function: Callable[..., Any], entries: Sequence[object]) -> bool:
    """Whether NumPy's result would be boolean."""
    if function is np.where:
        return all(map(_is_truth, entries[1:]))
    if isinstance(function, np.ufunc):
        code = "?" if all(map(_is_truth, entries)) else "d"
        return f"{code * len(entries)}->?" in function.types
    return function in (np.isclose, np.bool_)


def _applied(function: Callable[..., Any], *entries: object) -> object:
    found = [entry for entry in entries if isinstance(entry, Symbol)]
    if not found:
        return function(*entries)
    place, depth = found[0].place, 1 + max(symbol.depth for symbol in found)
    if any(symbol.place != place for symbol in found):
        raise Untraceable(ACROSS)
    if depth > _DEEPEST:
        raise Untraceable(f"nests more than {_DEEPEST} operations")
    if all(map(_is_truth, entries)):
        function = _ON_TRUTHS.get(function, function)
    term = apply(function, *map(term_of, entries))
    return Symbol(place, term, depth, _gives_truth(function, entries))


def _operators(function: np.ufunc) -> tuple[Callable[..., object], Callable[..., object]]:
    def forward(a: "Symbol", b: object) -> object:
        if function is np.add and a.is_truth and _is_truth(b):
            raise Untraceable(_AMBIGUOUS)  # the sum of an array counts them, and + means "or"
        return NotImplemented if isinstance(b, np.ndarray) else _applied(function, a, b)

    return forward, lambda a, b: _applied(function, b, a)


class Symbol:
    """What a function has computed at one place, in the way that NumPy's object arrays compute."""

    def __init__(self, place: Place, term: Term, depth: int = 0, is_truth: bool = False) -> None:
        self.place, self.term, self.depth, self.is_truth = place, term, depth, is_truth

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __pow__, __rpow__ = _operators(np.power)

    def __neg__(self) -> object:
        return _applied(np.negative, self)

    def __abs__(self) -> object:
        return _applied(np.absolute, self)

    def __getattr__(self, name: str) -> Callable[..., object]:
        function = getattr(np, name, None) if name[0] != "_" else None
        if not isinstance(function, np.ufunc):
            raise AttributeError(name)
        return partial(_applied, function, self)

    def _refuse(self, *others: object) -> NoReturn:
        raise Untraceable(_NUMBER)

    __bool__ = __float__ = __complex__ = __int__ = __index__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = None  # type: ignore[assignment]


def _plain(value: object) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, np.ndarray) else value


def _traced(value: object) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(map(_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return Traced(value)
    return value


def _entrywise(function: Callable[..., Any], *arrays: object) -> Any:
    return _traced(np.frompyfunc(partial(_applied, function), len(arrays), 1)(*_plain(arrays)))


def _as_number(entry: object) -> object:
    return _applied(np.multiply, 1.0, entry) if _is_truth(entry) else entry


def _as_numbers(array: object) -> Any:
    return _traced(np.frompyfunc(_as_number, 1, 1)(_plain(array)))


def _are_truths(array: np.ndarray) -> bool:
    return all(map(_is_truth, np.asarray(array).flat))


def _check_index(key: object) -> None:
    """A slice of many rows would pass unseen over the few that are traced."""
    for part in key if isinstance(key, tuple) else (key,):
        bounds = (part.start, part.stop, part.step) if isinstance(part, slice) else ()
        if any(abs(bound or 0) > 4 for bound in bounds):
            raise Untraceable(ACROSS)


class Traced(LazyField):
    """An array of symbols that also follows what NumPy does not do for objects."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        dtype = options.pop("dtype", None)
        counts = ufunc in (np.add, np.multiply) and method in ("reduce", "accumulate")
        if counts or (dtype is not None and np.dtype(dtype) != bool):
            inputs = tuple(map(_as_numbers, inputs))
        if options.pop("where", True) is not True:
            raise Untraceable(_NUMBER)
        if ufunc.signature or ufunc.nout > 1:
            result = _traced(getattr(ufunc, method)(*_plain(inputs), **options))
        else:
            pointwise = np.frompyfunc(partial(_applied, ufunc), ufunc.nin, 1, identity=None)
            result = _traced(getattr(pointwise, method)(*_plain(inputs), **options))
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(
        self, function: Callable[..., Any], types: Collection[type], args: tuple, options: dict
    ) -> Any:
        if function in (np.real, np.imag) or (function is np.where and len(args) == 3):
            return _entrywise(function, *args)
        if function is np.interp:
            return _entrywise(Table(*args[1:], **options), args[0])
        if function is np.isclose and not options:
            return _entrywise(function, *args)
        if function is np.clip and not options and all(a is not None for a in args):
            return _entrywise(np.minimum, _entrywise(np.maximum, *args[:2]), args[2])
        if function in _COUNTING and args:
            args = _as_numbers(args[0]), *args[1:]
        options = {name: _plain(value) for name, value in options.items()}
        result = _traced(function(*_plain(args), **options))
        if isinstance(result, Traced) and not _are_truths(result):
            return _as_numbers(result)  # as when truths are stacked with numbers
        return result

    def __getitem__(self, key: Any) -> Any:
        _check_index(key)
        found = np.asarray(self)[key]
        return Traced(found.copy()) if isinstance(found, np.ndarray) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        _check_index(key)
        if not _are_truths(self):
            value = _as_numbers(value)
        if isinstance(key, Traced) and np.ndim(value) == 0 and key.shape == self.shape:
            key, value = ..., _entrywise(np.where, key, value, self)
        np.asarray(self)[key] = _plain(value)

    def astype(self, dtype: Any, *args: object, **options: object) -> Any:  # type: ignore[override]
        if np.dtype(dtype) not in (np.float64, np.complex128):
            return _entrywise(np.dtype(dtype).type, self)
        return _entrywise(np.positive if np.dtype(dtype).kind == "c" else np.real, self)

    @property
    def real(self) -> Any:  # type: ignore[override]
        return _entrywise(np.real, self)

    @property
    def imag(self) -> Any:  # type: ignore[override]
        return _entrywise(np.imag, self)


def gradient_of(expression: np.ndarray) -> np.ndarray:
    """The space-time gradient of any array of symbols, laid out as a field's ``grad`` is."""
    parts = [_plain(_entrywise(Along(axis), expression)) for axis in range(4)]
    return Traced(np.stack(parts, axis=-3))


def common_terms(value: object, size: Place) -> list[Term]:
    """What a function has returned, which must be the same at every place, and of that place."""
    array = np.asarray(value, dtype=object)
    array = np.broadcast_to(array, (*array.shape[:-2], *size)).reshape(-1, *size)
    terms = [term_of(entry) for entry in array[:, 0, 0]]
    for (i, *place), entry in np.ndenumerate(array):
        moved = isinstance(entry, Symbol) and entry.place != tuple(place)
        if moved or term_of(entry) != terms[i]:
            raise Untraceable(ACROSS)
    return terms


def _nested_terms(value: object, size: Place) -> list[Term]:
    if isinstance(value, (list, tuple)):
        return [term for part in value for term in _nested_terms(part, size)]
    if isinstance(value, np.ndarray) and value.dtype != object and value.shape[-2:] != size:
        value = value[..., None, None]  # a constant vector or matrix
    return common_terms(value, size)


def formulas_of(
    function: Callable[..., object], leaves: Leaf | Sequence[Leaf]
) -> list[Term] | None:
    """The entries of a function of one leaf, or of an array of them; ``None`` if it has none."""
    size = 2, 1
    arguments = symbols([leaves], size)[0] if isinstance(leaves, Leaf) else symbols(leaves, size)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _nested_terms(function(Traced(arguments)), size)
    except (Untraceable, Exception):  # a real fault comes up again when it gets numbers
        return None
