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
from ...forms.complex_fields import imaginary, paired
from ...inputs.data import Datum
from ...inputs.initial import Start, VertexValues, checked_initial
from ...inputs.properties import Property, by_subdomain
from ...inputs.walls import Wall, entries
from ...results.unknowns import Unknown, unknowns_of
from ...slabs.equation import INTERIOR, layout_of
from ...sources.beams import Beam
from ...sources.pulses import Pulses
from .data import mirrored, real_parts, recorded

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
        yield from ((name, part) for part in given.scalars())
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


def _shape(given: object, x: np.ndarray, is_sampled: bool = False) -> tuple[int, ...]:
    """Of the values of a number, a function or a nest of them."""
    if callable(given):
        return _shape(given(x), x, is_sampled=True)
    if isinstance(given, (tuple, list)):
        return (len(given), *max((_shape(part, x, is_sampled) for part in given), key=len))
    shape = np.asarray(given).shape
    return shape[:-1] if is_sampled and shape[-1:] == x.shape[1:] else shape


def _parameter(name: str, given: object, point: np.ndarray) -> Property:
    first = by_subdomain(name, given)[1][0][1]
    listed = isinstance(first, list) and any(isinstance(part, Beam) for part in first)
    if listed or isinstance(first, Pulses):
        return Property.load(name, given)
    check_kind(name, first, "x")
    return Property.of_place(name, given, leading=_shape(first, point.repeat(7, axis=1)))


class EvolutionInputs:
    """``forms`` lists each form with its name, and its wall or ``None`` for the cells.

    If a march ``is_backward``, the data are those of the time −t. Functions show the shape and the
    kind of their values at a ``point`` of the domain, ``(4, 1)``; without one, no parameter is
    read. The fields are complex if a datum is, or if the form ``is_complex``.
    """

    def __init__(
        self,
        given: Mapping[str, object],
        is_backward: bool,
        point: np.ndarray | None = None,
        is_complex: bool = False,
    ) -> None:
        self.is_backward, self.point = is_backward, point
        if not isinstance(given["element"], Element):
            raise TypeError("element must be one such as ElementHybrid4D(1), or a product of them.")
        self.given_layout = layout_of(given["element"])
        if not all(isinstance(field.space, Lagrange) for field in self.given_layout.fields):
            raise ValueError(
                "Evolution needs elements with nodes: ElementHybrid4D(p), alone or in ElementDG or "
                "ElementVector, and products of these."
            )
        self.upwind = bool(given["upwind"])
        self._read_forms(given)
        self._read_parameters(given["parameters"] or {})
        initial = given["initial"]
        if len(self.given_layout.fields) > 1 and isinstance(initial, (int, float, complex)):
            initial = (initial,) * len(self.given_layout.fields)
        starts = self._scalars("initial", initial)
        walls = entries("dirichlet", given["dirichlet"])
        fixed = {wall: self._scalars(str(wall), datum) for wall, datum in walls}
        self.walls += fixed
        counts = [len(parts) for scalars in (starts, *fixed.values()) for _, parts in scalars]
        has_complex_parameters = any(imaginary(name) in self.parameters for name in self.parameters)
        self.is_complex = is_complex or has_complex_parameters or max(counts) > 1
        self.layout = layout_of(paired(given["element"])) if self.is_complex else self.given_layout
        self.unknowns = unknowns_of(self.given_layout, self.is_complex)
        self.names = [name for unknown in self.unknowns for name in unknown.components]
        self.initial: list[Start | VertexValues] = [
            checked_initial(name, 0.0 if value is None else value)
            for name, value in self._real_scalars(starts)
        ]
        self.dirichlet: list[list[tuple[Wall, Datum]]] = [[] for _ in self.names]
        for wall, scalars in fixed.items():
            for c, (name, value) in enumerate(self._real_scalars(scalars)):
                if value is None:
                    continue
                if not self.layout.components[c].space.continuous:
                    raise ValueError(f"{name} is for a discontinuous field; give a boundary form.")
                self.dirichlet[c].append((wall, Datum(name, value)))

    def _parts(self, name: str, given: object) -> list[object]:
        return real_parts(mirrored(name, given) if self.is_backward else given, self.point)

    def _scalars(self, name: str, given: object) -> list[tuple[str, list[object]]]:
        """For each component of the user's element, a name and one or two real parts."""
        found = _by_field(name, given, unknowns_of(self.given_layout))
        return [(label, self._parts(label, value)) for label, value in found]

    def _real_scalars(
        self, scalars: list[tuple[str, list[object]]]
    ) -> Iterator[tuple[str, object]]:
        """In the order of the ``layout``."""
        for field in self.given_layout.fields:
            own = scalars[field.components]
            yield from ((name, real) for name, (real, *_) in own)
            if self.is_complex:
                for name, (real, *imag) in own:
                    of_real = None if real is None else 0.0
                    yield name, imag[0] if imag else of_real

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

    def _read_parameters(self, parameters: object) -> None:
        if not isinstance(parameters, Mapping) or parameters.keys() & set(TAKEN):
            raise ValueError(f"parameters must be a dict with names other than {', '.join(TAKEN)}.")
        self.parameter_names = list(parameters)
        self.parameters: dict[str, Property] = {}
        if self.point is None:
            return
        for name, given in parameters.items():
            label = f"parameters[{name!r}]"
            parts = self._parts(label, recorded(label, given))
            for key, part in zip((name, imaginary(name)), parts, strict=False):
                self.parameters[key] = _parameter(label, part, self.point)
