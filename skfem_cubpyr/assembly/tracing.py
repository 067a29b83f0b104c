"""Establish that a form works point by point, by calling it on symbols.

Each entry of the arrays that the form gets is a `Symbol` that knows its cell and point. Symbols of
different places refuse to combine, and none turns into a number, so a form that returns has neither
looked across cells nor branched on its data. What it returns is a sum of coefficients times slots,
which shows the coefficients that are zero, constant or equal. No sample decides any of that.
"""

from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .arguments import LazyField
from .assembler import Slot

Monomial = tuple[tuple[int, Slot], ...]  # the slots of the arguments, by their positions
Coefficient = complex | str  # a constant, or the name of an expression that varies
Sum = frozenset[tuple[Monomial, Coefficient]]
Place = tuple[int, int]

ACROSS = "combines or picks values across cells or points, as sum, max, mean and indexing do"
_NUMBER = "needs plain numbers, as an if statement, a float array or a compiled routine does"
_LINEAR = (np.negative, np.positive, np.conjugate, np.real, np.imag)


class Untraceable(BaseException):
    """The form does what symbols cannot follow. No ``except Exception`` swallows this."""


def as_floats(value: complex) -> complex:
    """Stands for ``astype`` with a floating type."""
    return value


class Algebra:
    """Sums of coefficients times monomials. Equal expressions get the same name."""

    def __init__(self) -> None:
        self.names: dict[tuple, str] = {}
        self.results: dict[Hashable, Sum] = {}

    def name(self, *expression: Hashable) -> str:
        return self.names.setdefault(expression, f"#{len(self.names)}")

    def _coefficient(self, function: Callable[..., Any], *given: Coefficient) -> Coefficient:
        if function is np.multiply and 0 in given:
            return 0
        if any(isinstance(c, str) for c in given):
            return self.name(function, *given)
        with np.errstate(all="ignore"):
            return np.asarray(function(*given)).item()

    def _terms(self, function: Callable[..., Any], sums: list[dict]) -> dict[Monomial, Coefficient]:
        of = partial(self._coefficient, function)
        plain = [terms.keys() <= {()} for terms in sums]
        if all(plain):
            return {(): of(*(terms.get((), 0) for terms in sums))}
        if function is np.multiply:
            total: dict[Monomial, Coefficient] = {}
            for a, left in sums[0].items():
                for b, right in sums[1].items():
                    key = tuple(sorted(a + b))
                    if len(dict(key)) < len(key):
                        raise Untraceable("is not linear in its arguments")
                    term = of(left, right)
                    if key in total:
                        term = self._coefficient(np.add, total[key], term)
                    total[key] = term
            return total
        keys = {key for terms in sums for key in terms}
        if function in (np.add, np.subtract, as_floats, *_LINEAR):
            return {key: of(*(terms.get(key, 0) for terms in sums)) for key in keys}
        if function is np.divide and plain[1]:
            return {key: of(c, sums[1].get((), 0)) for key, c in sums[0].items()}
        if function is np.where and plain[0]:
            a, b = sums[1:]
            return {key: of(sums[0].get((), 0), a.get(key, 0), b.get(key, 0)) for key in {*a, *b}}
        raise Untraceable("is not linear in its arguments")

    def apply(self, function: Callable[..., Any], *sums: Sum) -> Sum:
        if (function, sums) not in self.results:
            terms = self._terms(function, list(map(dict, sums)))
            self.results[function, sums] = frozenset(t for t in terms.items() if t[1] != 0)
        return self.results[function, sums]

    def symbols(self, sums: list[Sum], size: Place) -> np.ndarray:
        """Each of some sums at every place, ``(len(sums), *size)``."""
        out = np.empty((len(sums), *size), dtype=object)
        for i, cell, point in np.ndindex(out.shape):
            out[i, cell, point] = Symbol(self, (cell, point), sums[i])
        return out


def sum_of(entry: object) -> Sum:
    if isinstance(entry, Symbol):
        return entry.terms
    value = np.asarray(entry)
    if value.dtype.kind not in "biufc" or value.ndim:
        raise Untraceable(_NUMBER)
    return frozenset([((), value.item())] if value else [])


def _applied(function: Callable[..., Any], *entries: object) -> object:
    symbols = [entry for entry in entries if isinstance(entry, Symbol)]
    if not symbols:
        return function(*entries)
    algebra, place = symbols[0].algebra, symbols[0].place
    if any(symbol.place != place for symbol in symbols):
        raise Untraceable(ACROSS)
    return Symbol(algebra, place, algebra.apply(function, *map(sum_of, entries)))


def _operators(function: np.ufunc) -> tuple[Callable[..., object], Callable[..., object]]:
    def forward(a: "Symbol", b: object) -> object:
        return NotImplemented if isinstance(b, np.ndarray) else _applied(function, a, b)

    return forward, lambda a, b: _applied(function, b, a)


class Symbol:
    """What a form has computed at one place, in the way that NumPy's object arrays compute."""

    def __init__(self, algebra: Algebra, place: Place, terms: Sum) -> None:
        self.algebra, self.place, self.terms = algebra, place, terms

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


def _check_index(key: object) -> None:
    """A slice of many rows would pass unseen over the few that are traced."""
    for part in key if isinstance(key, tuple) else (key,):
        bounds = (part.start, part.stop, part.step) if isinstance(part, slice) else ()
        if any(abs(bound or 0) > 4 for bound in bounds):
            raise Untraceable(ACROSS)


class _Table:
    """``np.interp`` with its table, as a function that equals another with the same table."""

    def __init__(self, *args: object, **options: object) -> None:
        self.args, self.options = args, options
        self.key = tuple(np.asarray(a, complex).tobytes() for a in args), repr(options)

    def __call__(self, x: float) -> object:
        return np.interp(x, *self.args, **self.options)  # type: ignore[call-overload]

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Table) and self.key == other.key


class Traced(LazyField):
    """An array of symbols that also follows what NumPy does not do for objects."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        options.pop("dtype", None)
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
            return _entrywise(_Table(*args[1:], **options), args[0])
        if function in (np.clip, np.isclose) and not options and all(a is not None for a in args):
            return _entrywise(function, *args)
        return _traced(function(*_plain(args), **{k: _plain(v) for k, v in options.items()}))

    def __getitem__(self, key: Any) -> Any:
        _check_index(key)
        found = np.asarray(self)[key]
        return Traced(found.copy()) if isinstance(found, np.ndarray) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        _check_index(key)
        if isinstance(key, Traced) and np.ndim(value) == 0 and key.shape == self.shape:
            key, value = ..., _entrywise(np.where, key, value, self)
        np.asarray(self)[key] = _plain(value)

    def astype(self, dtype: Any, *args: object, **options: object) -> Any:  # type: ignore[override]
        if np.dtype(dtype) not in (np.float64, np.complex128):
            return _entrywise(np.dtype(dtype).type, self)
        return _entrywise(as_floats if np.dtype(dtype).kind == "c" else np.real, self)

    @property
    def real(self) -> Any:  # type: ignore[override]
        return _entrywise(np.real, self)

    @property
    def imag(self) -> Any:  # type: ignore[override]
        return _entrywise(np.imag, self)


def common_sums(value: object, size: Place) -> list[Sum]:
    """What a form has returned, which must be the same at every place, and of that place."""
    array = np.asarray(value, dtype=object)
    array = np.broadcast_to(array, (*array.shape[:-2], *size)).reshape(-1, *size)
    sums = [sum_of(entry) for entry in array[:, 0, 0]]
    for (i, *place), entry in np.ndenumerate(array):
        moved = isinstance(entry, Symbol) and entry.place != tuple(place)
        if moved or sum_of(entry) != sums[i]:
            raise Untraceable(ACROSS)
    return sums
