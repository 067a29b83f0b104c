"""A user's forms as labelled terms, over cells, walls and interior facets."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from skfem import BilinearForm

from ...forms.complex_fields import as_real_form, parts_of_form
from ...forms.leaves import NEIGHBOUR, NORMAL, UNKNOWN, in_opposite_time
from ...forms.reading import Readable, read_form
from ...inputs.walls import wall_sides
from ...slabs.equation import INTERIOR, Equation, LabelledTerm, Where
from ...symbolic.formulas import Term, substituted
from ...topology.mesh_data import MeshData
from .inputs import EvolutionInputs, Form
from .posedness import check_terms


class Terms:
    """One reading of the forms. If that ``is_complex`` and its inputs are not, it is of no use."""

    def __init__(self, inputs: EvolutionInputs) -> None:
        self.inputs, self.parameters, self.is_complex = inputs, inputs.parameters, inputs.is_complex
        self.terms = list(self._read())
        self.jacobian: Term | None = None
        if inputs.jacobian is not None:
            self.jacobian = self._formula("jacobian", inputs.jacobian, None, NEIGHBOUR)

    @property
    def key(self) -> list[object]:
        """The same for two readings only if they are sure to state the same problem."""
        fixed = [[(wall, datum.key) for wall, datum in walls] for walls in self.inputs.dirichlet]
        given = {name: parameter.key for name, parameter in self.parameters.items()}
        return [self.terms, self.jacobian, fixed, given]

    def _readable(self, wall: str | None) -> Readable:
        names = self.inputs.parameter_names
        shapes = {name: self.parameters[name].parts[0].factor.leading for name in names}
        sizes = dict.fromkeys(("h", "h_x", "h_t", "tau"), ())
        on_facets = {} if wall is None else {"n": (4,)}
        across = {NEIGHBOUR: None} if wall == INTERIOR else {}
        return {UNKNOWN: None, **across, "x": (4,), **on_facets, **sizes, **shapes}

    def _formula(
        self, name: str, form: Form, wall: str | None, trial: str = UNKNOWN, **fixed: tuple
    ) -> Term:
        inputs, layout = self.inputs, self.inputs.given_layout
        term = read_form(name, form, layout, self._readable(wall), trial, dict(fixed))
        term = in_opposite_time(term) if inputs.is_backward else term
        parts = parts_of_form(name, term, layout if inputs.is_complex else None, self.parameters)
        self.is_complex |= parts.imag != 0
        return as_real_form(parts, layout) if inputs.is_complex else parts.real

    def _across_facets(self, name: str, form: Form, side: int) -> Term:
        """A bilinear form is called as the host's ``asm`` does, with the normal of side 0."""
        read = partial(self._formula, name, form, INTERIOR)
        if not isinstance(form, BilinearForm):
            return read(idx=(side,))
        both = read(idx=(side, side)) + read(NEIGHBOUR, idx=(1 - side, side))
        return substituted(both, {n: -n for n in NORMAL}) if side else both

    def _read(self) -> Iterator[LabelledTerm]:
        """A linear form is on the right-hand side, unless the equation is given as a residual."""
        inputs = self.inputs
        for name, form, wall in inputs.forms:
            on_left = isinstance(form, BilinearForm) or (inputs.is_residual and name != "load")
            for side in range(1 + (wall == INTERIOR)):
                if wall == INTERIOR:
                    term = self._across_facets(name, form, side)
                else:
                    term = self._formula(name, form, wall)
                yield LabelledTerm(name, term if on_left else -term, Where(wall=wall, side=side))

    def _sides(self, data: MeshData) -> dict[str, np.ndarray]:
        return wall_sides(self.inputs.walls, data, ("boundary", "dirichlet"))

    def equation(self, interpolate: bool) -> Equation:
        inputs = self.inputs
        equation = Equation(
            inputs.layout,
            self.terms,
            self.parameters,
            inputs.walls,
            self._sides,
            inputs.dirichlet,
            upwind=inputs.upwind,
            interpolate=interpolate,
            jacobian=self.jacobian,
        )
        check_terms(equation, inputs.names)
        return equation
