"""The arguments of `Evolution`, checked, with one entry for each scalar component."""

from collections.abc import Iterator, Mapping
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np
from skfem import BilinearForm, Element, LinearForm

from ..._runtime.kinds import check_kind
from ...element.function_spaces import Lagrange
from ...fields.snapshots import Components, Snapshot
from ...inputs.data import Datum
from ...inputs.initial import Start, VertexValues, checked_initial
from ...inputs.properties import Property, by_subdomain
from ...inputs.walls import Wall, entries
from ...results.unknowns import Unknown, unknowns_of
from ...slabs.equation import INTERIOR, layout_of
from ...sources.beams import Beam
from ...sources.pulses import Pulses
from .data import mirrored, recorded

Form: TypeAlias = BilinearForm | LinearForm
TAKEN = ("u", "neighbour", "test", "trial", "x", "n", "h", "h_x", "h_t", "tau", "idx")


def _checked_form(name: str, form: object, *kinds: type) -> Form:
    if not isinstance(form, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a {wanted} of scikit-fem, not a {type(form).__name__}.")
    return form


def _entry(vector: Datum, index: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    return np.broadcast_to(vector.at(x)[index], x.shape[1:])


def _by_component(name: str, given: object, shape: tuple[int, ...]) -> Iterator[tuple[str, object]]:
    """One number or ``None`` serves all components."""
    if isinstance(given, Components) and given.shape == shape:
        yield from ((name, part) for part in given.parts)
    elif isinstance(given, (Components, Snapshot)) and getattr(given, "shape", ()) != shape:
        raise ValueError(f"{name} is the state of a field that does not have the shape {shape}.")
    elif shape and callable(given):
        vector = Datum(name, given, leading=shape)
        yield from ((name, partial(_entry, vector, index)) for index in np.ndindex(shape))
    elif shape and isinstance(given, (tuple, list, np.ndarray)):
        if len(given) != shape[0]:
            raise ValueError(f"{name} has {len(given)} components, but its field has {shape[0]}.")
        for i, part in enumerate(given):
            yield from _by_component(f"{name}[{i}]", part, shape[1:])
    else:
        yield from [(name, given)] * prod(shape)


def _by_field(name: str, given: object, unknowns: list[Unknown]) -> list[tuple[str, object]]:
    if len(unknowns) == 1:
        return list(_by_component(name, given, unknowns[0].shape))
    if not isinstance(given, tuple) or len(given) != len(unknowns):
        has = f"has {len(given)}" if isinstance(given, tuple) else f"is a {type(given).__name__}"
        raise ValueError(
            f"{name} must be a tuple with an entry for each of the {len(unknowns)} fields "
            f"{', '.join(unknown.name for unknown in unknowns)}, and it {has}. None leaves one out."
        )
    return [
        entry
        for i, (part, unknown) in enumerate(zip(given, unknowns, strict=True))
        for entry in _by_component(f"{name}[{i}]", part, unknown.shape)
    ]


def _shape(given: object, x: np.ndarray) -> tuple[int, ...]:
    """Of the values of a number, a function or a nest of them."""
    value = given(x) if callable(given) else given
    if isinstance(value, (tuple, list)):
        return (len(value), *max((_shape(part, x) for part in value), key=len))
    shape = np.shape(value)  # type: ignore[arg-type]
    return shape[:-1] if callable(given) and shape[-1:] == x.shape[1:] else shape


class EvolutionInputs:
    """``forms`` lists each form with its name, and its wall or ``None`` for the cells.

    If a march ``is_backward``, the data are those of the time −t.
    """

    def __init__(self, given: Mapping[str, object], is_backward: bool) -> None:
        self.is_backward = is_backward
        if not isinstance(given["element"], Element):
            raise TypeError("element must be one such as ElementHybrid4D(1), or a product of them.")
        self.element: Element = given["element"]
        self.layout = layout_of(self.element)
        self.spaces = [component.space for component in self.layout.components]
        if not all(isinstance(space, Lagrange) for space in self.spaces):
            raise ValueError(
                "Evolution needs elements with nodes: ElementHybrid4D(p), alone or in ElementDG or "
                "ElementVector, and products of these."
            )
        self.unknowns = unknowns_of(self.layout)
        self.names = [name for unknown in self.unknowns for name in unknown.components]
        self.upwind = bool(given["upwind"])
        self._read_forms(given)
        initial = given["initial"]
        if len(self.unknowns) > 1 and isinstance(initial, (int, float)):
            initial = (initial,) * len(self.unknowns)
        self.initial: list[Start | VertexValues] = [
            checked_initial(name, 0.0 if value is None else value)
            for name, value in self._scalars("initial", initial)
        ]
        self.dirichlet: list[list[tuple[Wall, Datum]]] = [[] for _ in self.spaces]
        for wall, datum in entries("dirichlet", given["dirichlet"]):
            self.walls.append(wall)
            for c, (name, value) in enumerate(self._scalars(str(wall), datum)):
                if value is not None and not self.spaces[c].continuous:
                    raise ValueError(f"{name} is for a discontinuous field; give a boundary form.")
                self.dirichlet[c] += [] if value is None else [(wall, Datum(name, value))]
        parameters = given["parameters"] or {}
        if not isinstance(parameters, Mapping) or parameters.keys() & set(TAKEN):
            raise ValueError(f"parameters must be a dict with names other than {', '.join(TAKEN)}.")
        self.given_parameters: Mapping[str, object] = parameters

    def _forwards(self, name: str, given: object) -> object:
        return mirrored(name, given) if self.is_backward else given

    def _scalars(self, name: str, given: object) -> list[tuple[str, object]]:
        found = _by_field(name, given, self.unknowns)
        return [(label, self._forwards(label, value)) for label, value in found]

    def _read_forms(self, given: Mapping[str, object]) -> None:
        form = _checked_form("form", given["form"], BilinearForm, LinearForm)
        self.is_residual = isinstance(form, LinearForm)
        self.forms: list[tuple[str, Form, str | None]] = [("form", form, None)]
        if given["load"] is not None:
            self.forms.append(("load", _checked_form("load", given["load"], LinearForm), None))
        jacobian = given["jacobian"]
        self.jacobian = jacobian and _checked_form("jacobian", jacobian, BilinearForm)
        self.walls: list[Wall] = []
        for wall, forms in entries("boundary", given["boundary"]):
            if wall.name != INTERIOR:
                self.walls.append(wall)
            for part in forms if isinstance(forms, (tuple, list)) else [forms]:
                checked = _checked_form(str(wall), part, BilinearForm, LinearForm)
                self.forms.append((str(wall), checked, wall.name))

    def parameters(self, point: np.ndarray) -> dict[str, Property]:
        """A function shows the shape of its values at a ``point`` of the domain, ``(4, 1)``."""
        found = {}
        for name, given in self.given_parameters.items():
            label = f"parameters[{name!r}]"
            given = self._forwards(label, recorded(label, given))
            first = by_subdomain(label, given)[1][0][1]
            listed = isinstance(first, list) and any(isinstance(part, Beam) for part in first)
            if listed or isinstance(first, Pulses):
                found[name] = Property.load(label, given)
            else:
                check_kind(label, first, "x")
                shape = _shape(first, point.repeat(7, axis=1))
                found[name] = Property.of_place(label, given, leading=shape)
        return found
