"""The matrices and loads of product slabs: a 3D mesh, times polynomials on a step."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from .._dependence import TIME
from .._mpi import everywhere
from ..assembly.assembler import Functions, assemble_matrix, assemble_vector
from ..assembly.dofs import HybridDofs
from ..assembly.symbols import Expression, dot, test_function, trial_function
from ..geometry.patches import gauss
from ..geometry.quadrature_domains import cell_domain, collapsed
from ..inputs.data import Datum
from ..inputs.loads import Span, Support, clock, middle
from ..inputs.properties import Product, Property, traits_of
from ..inputs.pulses import pulse_clock
from ..inputs.switches import just_inside
from ..linalg.kronecker import Sparse

_T = TypeVar("_T")
Form = Callable[[np.ndarray], Expression]  # of a coefficient's values
# A datum on a step as a sum: ∫ datum · g ds = Σ (weights · g at the Gauss times) · part.
Separated = list[tuple[np.ndarray, _T]]
_ONE = Datum("one", 1.0)
_U, _V = trial_function(), test_function()


def mass(c: np.ndarray) -> Expression:
    return c * _U * _V


def stiffness(kappa: np.ndarray) -> Expression:
    """κ∇u · ∇v"""
    if kappa.ndim == 4:
        return dot([dot(row, _U.grad) for row in kappa], _V.grad)
    return kappa * dot(_U.grad, _V.grad)


class SpaceAssembler:
    """Assembles on a 3D mesh, and keeps what is the same in every step."""

    def __init__(self, dofs: HybridDofs, n: int) -> None:
        self.dofs, self.n = dofs, n
        self.data = dofs.data
        self.cells = Functions(cell_domain(self.data, collapsed(2 * n - 1)), dofs)
        self._matrices: dict[Hashable, Sparse] = {}
        self._steady: dict[Property | Product, bool] = {}
        self._vectors: dict[Hashable, np.ndarray] = {}

    def is_steady(self, coefficient: Property | Product, span: Span) -> bool:
        if coefficient not in self._steady:
            steady = coefficient.is_steady(self.data, middle(span))
            self._steady[coefficient] = everywhere(self.data.comm, steady)
        return self._steady[coefficient]

    def matrix(
        self,
        form: Form,
        coefficient: Property | Product,
        span: Span,
        s: float = 0.5,
        on: Support | None = None,
    ) -> Sparse:
        """A form over the cells or a support, with its coefficient at the time s of a step."""
        key = (form, coefficient, on)
        if key in self._matrices:
            return self._matrices[key]
        t = just_inside(span[0] + s * (span[1] - span[0]), span)
        steady = self.is_steady(coefficient, span)
        side = self.cells if on is None else Functions(on.domain, self.dofs)
        matrix = assemble_matrix(
            side,
            side,
            lambda _, chunk: form(coefficient.on(chunk, t)).coefficients(),
            keep=True,
            traits=traits_of(self.data, [coefficient]),
        )
        matrix.eliminate_zeros()
        return self._matrices.setdefault(key, Sparse(matrix)) if steady else Sparse(matrix)

    def matrices(
        self, form: Form, coefficient: Property | Product, span: Span, on: Support | None = None
    ) -> Separated[Sparse]:
        """`matrix` during a step."""
        times, w = gauss(0, self.n)
        if self.is_steady(coefficient, span):
            return [(w, self.matrix(form, coefficient, span, on=on))]
        return [
            (row, self.matrix(form, coefficient, span, s, on))
            for row, s in zip(np.diag(w), times, strict=True)
        ]

    def vector(self, support: Support, values: np.ndarray) -> np.ndarray:
        """∫ datum · v, from its values on a support."""
        on = Functions(support.domain, self.dofs)
        return assemble_vector(on, lambda rows, _: (values[:, rows] * _V).coefficients())

    def _mass(self, support: Support, values: np.ndarray) -> Sparse:
        on = Functions(support.domain, self.dofs)
        return Sparse(
            assemble_matrix(on, on, lambda rows, _: mass(values[:, rows]).coefficients(), keep=True)
        )

    def _separated(
        self,
        assemble: Callable[[Support, np.ndarray], _T],
        kept: dict[Hashable, _T],
        support: Support,
        datum: Datum,
        span: Span,
    ) -> Separated[_T]:
        w = gauss(0, support.n)[1]
        if everywhere(self.data.comm, not len(support.members)):
            return [(w, assemble(support, np.zeros((1, 0))))]
        t = middle(span)
        shape = datum
        if datum.pulsed is not None and support.is_steady(datum.pulsed[1], span):
            shape, w = datum.pulsed[1], w * pulse_clock(datum.pulsed[0], span, support.n)
        elif not support.is_steady(datum, span):
            if not support.reads_only(datum, TIME, t):
                pairs = zip(np.diag(w), support.values_during(datum, span), strict=True)
                return [(row, assemble(support, values)) for row, values in pairs]
            shape, w = _ONE, w * clock(datum, support.any_place(), span, support.n)
        if (support, shape) not in kept:
            kept[support, shape] = assemble(support, support.values_at(shape, t))
        return [(w, kept[support, shape])]

    def loads(self, support: Support, datum: Datum, span: Span) -> Separated[np.ndarray]:
        """∫ datum · v during a step."""
        return self._separated(self.vector, self._vectors, support, datum, span)

    def masses(self, support: Support, datum: Datum, span: Span) -> Separated[Sparse]:
        """∫ datum · u · v during a step."""
        return self._separated(self._mass, self._matrices, support, datum, span)
