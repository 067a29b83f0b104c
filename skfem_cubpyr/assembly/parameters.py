"""The ``w`` of a form, for some of the rows of a basis, computed only as far as it is read."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from skfem import DiscreteField
from skfem.assembly.form.form import FormExtraParams

from ..geometry.cell_maps import Chunk
from .dofs import HybridDofs


class QuickField(DiscreteField):
    """A field whose ``x[0]`` copies one component, where the host's copies all."""

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key].copy(order="K")


def as_fields(
    dofs: HybridDofs, slots: np.ndarray, size: tuple[int, int]
) -> tuple[DiscreteField, ...]:
    """A form's arguments from ``(ncomponents, 5, nq, nc)``; ``size`` is the host's ``(nc, nq)``."""
    slots = np.broadcast_to(slots.swapaxes(2, 3), (len(slots), 5, *size))
    return tuple(
        QuickField(
            slots[field.components, 0].reshape(*field.shape, *size),
            slots[field.components, 1:].reshape(*field.shape, 4, *size),
        )
        for field in dofs.fields
    )


def per_row(function: Callable[..., np.ndarray], *values: Any) -> Any:
    """Apply a function to matching arrays inside fields and tuples of fields."""
    if isinstance(values[0], tuple):
        return tuple(per_row(function, *parts) for parts in zip(*values, strict=True))
    arrays = (
        [np.asarray(value), *(getattr(value, name, None) for name in DiscreteField._extra_attrs)]
        for value in values
    )
    return QuickField(*(None if a[0] is None else function(*a) for a in zip(*arrays, strict=True)))


def take_rows(value: Any, rows: np.ndarray) -> Any:
    """Some rows of a field, or of a tuple of fields."""
    return per_row(lambda array: array[..., rows, :], value)


class Parameters(FormExtraParams):
    """A ``w`` that computes an entry when the form first asks for it, and notes that it did."""

    def __init__(
        self, fixed: dict[str, Any], varying: list[str], get: Callable[[str], Any]
    ) -> None:
        super().__init__(fixed)
        self._varying, self._get = varying, get
        self._read: set[str] = set()

    def __missing__(self, name: str) -> Any:
        if name not in self._varying:
            raise KeyError(name)
        self._read.add(name)
        self[name] = self._get(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._varying or super().__contains__(name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._varying, *super().keys()]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def copy(self) -> FormExtraParams:
        return FormExtraParams({name: self[name] for name in self})

    def keys(self) -> Any:
        return self.copy().keys()

    def values(self) -> Any:
        return self.copy().values()

    def items(self) -> Any:
        return self.copy().items()


class ParameterSource:
    """The default parameters of a basis, and those that the user passed by keyword."""

    def __init__(self, basis: Any, given: dict[str, Any]) -> None:
        self.basis, self.nrows = basis, basis.nelems
        self.fixed: dict[str, Any] = {}
        self.vectors: dict[str, np.ndarray] = {}
        self.arrays: dict[str, Any] = {}
        for name, value in given.items():
            if isinstance(value, np.ndarray) and value.ndim == 1:
                self.vectors[name] = basis._vector(value, f"The keyword argument {name!r}")
                continue
            if not isinstance(value, (numbers.Number, tuple, np.ndarray)):
                raise ValueError(
                    f"The keyword argument {name!r} is a {type(value).__name__}. Pass a number, a "
                    "DOF vector, a field from basis.interpolate or an array (nelems, npoints)."
                )
            parts = value if isinstance(value, tuple) else (value,)
            if any(isinstance(p, DiscreteField) and p.shape[-1] != basis._domain.nq for p in parts):
                raise ValueError(
                    f"Quadrature mismatch: {name!r} is at other points. Interpolate it "
                    "on basis.with_element(...), which has the same points."
                )
            if parts and all(
                isinstance(p, np.ndarray) and p.shape[-2:-1] == (self.nrows,) for p in parts
            ):
                self.arrays[name] = value
            else:
                plain = isinstance(value, np.ndarray) and not isinstance(value, DiscreteField)
                self.fixed[name] = DiscreteField(value) if plain else value
        defaults = [name for name in basis._defaults if name not in given]
        self.varying = [*defaults, *self.vectors, *self.arrays]

    def lazily(self, get: Callable[[str], Any]) -> Parameters:
        return Parameters(self.fixed, self.varying, get)

    def on_chunk(self, rows: np.ndarray, chunk: Chunk) -> Parameters:
        def get(name: str) -> Any:
            if name in self.arrays:
                return take_rows(self.arrays[name], rows)
            if name in self.vectors:
                return self.basis._interpolate_chunk(chunk, self.vectors[name])
            return QuickField(self.basis._default(name, chunk).swapaxes(-1, -2))

        return self.lazily(get)

    def on_all(self) -> Parameters:
        def get(name: str) -> Any:
            if name in self.arrays:
                return per_row(lambda array: array, self.arrays[name])
            if name in self.vectors:
                return self.basis.interpolate(self.vectors[name])
            return self.basis._collect(lambda chunk: self.basis._default(name, chunk))

        return self.lazily(get)

    def joined(self, parts: list[tuple[Parameters, np.ndarray]]) -> Parameters:
        """Some rows of each of several ``w``, one after another."""

        def get(name: str) -> Any:
            pieces = [take_rows(w[name], rows) for w, rows in parts]
            return per_row(lambda *arrays: np.concatenate(arrays, axis=-2), *pieces)

        return self.lazily(get)
