"""The fields that a form is called with: a value, and derivatives that are made on demand."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NoReturn, Self, TypeAlias, cast

import numpy as np
from skfem import DiscreteField

from ..element.slots import BLADES, HESSIAN, SECOND_ORDER, blades_of
from ..element.whitney import Whitney
from .dofs import Field, HybridDofs

Fields: TypeAlias = DiscreteField | tuple[DiscreteField, ...]  # a composite has a tuple
Derivative: TypeAlias = np.ndarray | Callable[[], np.ndarray | None] | None
# Some slots of a field, ``(ncomponents, nslots, nrows, nq)``, with ones where they are constant.
SlotValues = Callable[[Field, Sequence[int]], np.ndarray]
DERIVATIVE_NAMES: tuple[str, ...] = DiscreteField._extra_attrs
_DERIVATIVES = {1: "curl", 2: "curl", 3: "div"}


def _derivative(name: str) -> property:
    def get(field: "LazyField") -> np.ndarray | None:
        found = field.derivatives.get(name)
        if callable(found):
            found = field.derivatives[name] = found()
        return found

    def put(field: "LazyField", value: np.ndarray | None) -> None:
        field.derivatives = field.derivatives | {name: value}

    return property(get, put)


class LazyField(DiscreteField):
    """A field whose derivatives may be functions that compute them, or that say what exists."""

    derivatives: dict[str, Derivative]
    exterior = "grad"  # the derivative that ``skfem.helpers.d`` takes
    grad, div, curl, hess, grad3, grad4, grad5, grad6 = map(_derivative, DERIVATIVE_NAMES)

    def __new__(cls, value: np.ndarray, exterior: str = "grad", **derivatives: Derivative) -> Self:
        field = cast(Self, np.asarray(value).view(cls))
        field.derivatives, field.exterior = derivatives, exterior
        return field

    def __array_finalize__(self, source: object) -> None:
        self.derivatives = getattr(source, "derivatives", {})
        self.exterior = getattr(source, "exterior", "grad")

    def __getitem__(self, key: Any) -> np.ndarray:
        """Copies one component, where the host's copies all."""
        return np.asarray(self)[key].copy(order="K")

    def __setitem__(self, key: Any, value: Any) -> None:
        """NumPy would assign to such a copy, which makes ``np.roll`` of the host's fields noise."""
        np.asarray(self)[key] = value

    @property
    def astuple(self) -> tuple[np.ndarray | None, ...]:
        known = (self.derivatives.get(name) for name in self._extra_attrs)
        return np.array(self), *(None if callable(array) else array for array in known)

    def zeros(self) -> "LazyField":
        return mapped(np.zeros_like, self, type(self))


def mapped(
    function: Callable[[np.ndarray], np.ndarray], field: np.ndarray, kind: type = LazyField
) -> LazyField:
    """A function applied to a field's value, and to each derivative when that is asked for."""

    def later(name: str) -> Derivative:
        def compute() -> np.ndarray | None:
            array = getattr(field, name, None)
            return None if array is None else function(array)

        known = getattr(field, "derivatives", {}).get(name)
        return compute if callable(known) else compute()

    derivatives = {name: later(name) for name in DERIVATIVE_NAMES}
    return kind(function(np.asarray(field)), getattr(field, "exterior", "grad"), **derivatives)


def each_mapped(function: Callable[[np.ndarray], np.ndarray], value: Fields) -> Fields:
    """`mapped`, of a field or of each of a tuple."""
    if isinstance(value, tuple):
        return tuple(each_mapped(function, part) for part in value)
    return mapped(function, value)


def _lacking(message: str) -> Callable[[], NoReturn]:
    def refuse() -> NoReturn:
        raise NotImplementedError(message)

    return refuse


@cache
def proxies(degree: int) -> np.ndarray:
    """From a form's blades, along the last axis, to the vector, matrix or number that it shows."""
    blades = BLADES[blades_of(degree)]
    if degree == 2:
        unit = np.eye(4)
        outer = np.stack([np.outer(unit[i], unit[j]) for i, j in blades], axis=2)
        return outer - outer.swapaxes(0, 1)
    if degree == 3:  # a flux along the axis that the blade lacks
        return np.array([[(-1.0) ** i * (i not in axes) for axes in blades] for i in range(4)])
    return np.eye(4) if degree == 1 else np.ones(1)


def _form_arrays(degree: int, slots: np.ndarray) -> tuple[np.ndarray, dict[str, Derivative]]:
    count = proxies(degree).shape[-1]
    name = _DERIVATIVES.get(degree)
    has = f"only {name}(u), which is also d(u)" if name else "no derivative"
    lacking = _lacking(f"A field of ElementForm4D({degree}) has {has}.")
    derivatives: dict[str, Derivative] = dict.fromkeys(DERIVATIVE_NAMES, lacking)
    if name:
        derivatives[name] = lambda: np.tensordot(proxies(degree + 1), slots[count:], 1)
    return np.tensordot(proxies(degree), slots[:count], 1), derivatives


def _plain_arrays(field: Field, get: SlotValues) -> tuple[np.ndarray, dict[str, Derivative]]:
    slots = get(field, field.space.slots)
    shape = field.shape
    gradient = slots[:, 1:].reshape(*shape, 4, *slots.shape[2:])

    def hessian() -> np.ndarray:
        second = get(field, SECOND_ORDER)[:, np.subtract(HESSIAN, SECOND_ORDER[0])]
        return second.reshape(*shape, *second.shape[1:])

    derivatives: dict[str, Derivative] = dict.fromkeys(
        DERIVATIVE_NAMES, _lacking("Fields have derivatives up to the second, dd(u).")
    )
    derivatives |= dict.fromkeys(
        ("div", "curl"), _lacking("div and curl need a vector of 2 to 4 components; use grad(u).")
    )
    derivatives |= {"grad": gradient, "hess": hessian}
    if len(shape) == 1 and 2 <= shape[0] <= 4:
        derivatives["div"] = lambda: np.sum([gradient[i, i] for i in range(shape[0])], axis=0)
        derivatives["curl"] = (
            (lambda: gradient.swapaxes(0, 1) - gradient) if shape == (4,) else None
        )
    return slots[:, 0].reshape(*shape, *slots.shape[2:]), derivatives


def as_fields(
    dofs: HybridDofs, get: SlotValues, size: tuple[int, int], kind: type = LazyField
) -> tuple[LazyField, ...]:
    """A form's arguments; ``size`` is the host's ``(nrows, nq)``."""

    def spread(array: np.ndarray) -> np.ndarray:
        full = np.broadcast_to(array, (*array.shape[:-2], *size))
        return full if kind is LazyField else full.view(kind)

    found = []
    for field in dofs.fields:
        exterior = "grad"
        if isinstance(field.space, Whitney):
            value, derivatives = _form_arrays(field.space.degree, get(field, field.space.slots)[0])
            exterior = _DERIVATIVES.get(field.space.degree, exterior)
        else:
            value, derivatives = _plain_arrays(field, get)
        found.append(mapped(spread, LazyField(value, exterior, **derivatives), kind))
    return tuple(found)
