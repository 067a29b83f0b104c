"""The ``w`` of a form, for some of the rows of a basis, computed only as far as it is read."""

import numbers
from collections.abc import Callable, ItemsView, Iterator, KeysView, ValuesView
from typing import TypeAlias

import numpy as np
from skfem import DiscreteField
from skfem.assembly.form.form import FormExtraParams

from ..geometry.cell_maps import Chunk
from . import fields
from .arguments import Fields, LazyField, each_mapped
from .assembler import Functions

Parameter: TypeAlias = complex | np.ndarray | Fields  # what a user may pass to a form by keyword


class Parameters(FormExtraParams):
    """A ``w`` that computes an entry when the form first asks for it."""

    def __init__(
        self, fixed: dict[str, Parameter], varying: list[str], get: Callable[[str], Fields]
    ) -> None:
        super().__init__(fixed)
        self._varying, self._get = varying, get

    def __missing__(self, name: str) -> Fields:
        if name not in self._varying:
            raise KeyError(name)
        self[name] = self._get(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._varying or super().__contains__(name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._varying, *super().keys()]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def get(self, name: str, default: object = None) -> object:
        return self[name] if name in self else default  # noqa: SIM401

    def setdefault(self, name: str, default: object = None) -> object:
        return self[name] if name in self else super().setdefault(name, default)

    def __or__(self, other: dict) -> dict:  # type: ignore[override]
        return self.copy() | other

    def copy(self) -> FormExtraParams:
        return FormExtraParams({name: self[name] for name in self})

    def keys(self) -> KeysView[str]:
        return self.copy().keys()

    def values(self) -> ValuesView[Parameter]:
        return self.copy().values()

    def items(self) -> ItemsView[str, Parameter]:
        return self.copy().items()


class ParameterSource:
    """The default parameters of a basis, and those that the user passed by keyword."""

    def __init__(self, functions: Functions, given: dict[str, Parameter]) -> None:
        self.functions = functions
        domain = functions.domain
        self.fixed: dict[str, Parameter] = {}
        self.vectors: dict[str, np.ndarray] = {}
        self.arrays: dict[str, Parameter] = {}
        for name, value in given.items():
            if isinstance(value, np.ndarray) and value.ndim == 1:
                self.vectors[name] = functions.dofs.checked(value, f"The keyword argument {name!r}")
                continue
            if not isinstance(value, (numbers.Number, tuple, np.ndarray)):
                raise ValueError(
                    f"The keyword argument {name!r} is a {type(value).__name__}. Pass a number, a "
                    "DOF vector, a field from basis.interpolate or an array (nelems, npoints)."
                )
            parts = value if isinstance(value, tuple) else (value,)
            if any(isinstance(p, DiscreteField) and p.shape[-1] != domain.nq for p in parts):
                raise ValueError(
                    f"Quadrature mismatch: {name!r} is at other points. Interpolate it "
                    "on basis.with_element(...), which has the same points."
                )
            if parts and all(
                isinstance(p, np.ndarray) and p.shape[-2:-1] == (len(domain),) for p in parts
            ):
                self.arrays[name] = value
            else:
                plain = isinstance(value, np.ndarray) and not isinstance(value, DiscreteField)
                self.fixed[name] = DiscreteField(value) if plain else value
        defaults = ("x", "h") if domain.which is None else ("x", "h", "n")
        self.varying = [name for name in defaults if name not in given]
        self.varying += [*self.vectors, *self.arrays]

    def lazily(self, get: Callable[[str], Fields]) -> Parameters:
        return Parameters(self.fixed, self.varying, get)

    def on_chunk(self, rows: np.ndarray, chunk: Chunk) -> Parameters:
        def get(name: str) -> Fields:
            if name in self.arrays:
                return each_mapped(lambda array: array[..., rows, :], self.arrays[name])
            if name in self.vectors:
                return fields.interpolate_on_chunk(self.functions.dofs, chunk, self.vectors[name])
            return LazyField(fields.default_on_chunk(self.functions, name, chunk).swapaxes(-1, -2))

        return self.lazily(get)

    def on_all(self) -> Parameters:
        def get(name: str) -> Fields:
            if name in self.arrays:
                return each_mapped(lambda array: array, self.arrays[name])
            if name in self.vectors:
                return fields.interpolate_everywhere(self.functions, self.vectors[name])
            return fields.default_everywhere(self.functions, name)

        return self.lazily(get)
