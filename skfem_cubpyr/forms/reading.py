"""Read a user's form once, on symbols, as a formula for each slot of its test function."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from skfem import BilinearForm, LinearForm

from ..assembly.arguments import Fields, as_fields
from ..assembly.assembler import Slot
from ..assembly.dofs import Field, HybridDofs
from ..assembly.form_reader import TRACED_SIZES, line_of
from ..assembly.parameters import Parameter, Parameters
from ..assembly.tracing import Algebra, Coefficient, Place, Sum, Traced, Untraceable, common_sums
from .formulas import Leaf, Term, apply

# A weak form is the sum over these slots of the term times that slot of the test function.
Weak = dict[Slot, Term]
# The leaves of an unknown are named so, with its component and slot as their entry.
UNKNOWN, NEIGHBOUR, TRIAL = "u", "neighbour", "trial"
# The shapes of what a form can read from w; that of an unknown is None.
Readable = Mapping[str, tuple[int, ...] | None]


class _Reading:
    def __init__(self, dofs: HybridDofs, algebra: Algebra, size: Place) -> None:
        self.dofs, self.algebra, self.size = dofs, algebra, size

    def _leaves(self, name: str, entries: list[tuple[int, ...]]) -> np.ndarray:
        names = (self.algebra.name(Leaf(name, entry)) for entry in entries)
        return self.algebra.symbols([frozenset([((), name)]) for name in names], self.size)

    def fields(self, name: str | None) -> tuple[np.ndarray, ...]:
        """Those of an unknown, or without a name those of the test function."""

        def get(field: Field, slots: Sequence[int]) -> np.ndarray:
            entries = list(product(range(field.components.start, field.components.stop), slots))
            if name is None:
                terms: list[Sum] = [frozenset([(((0, entry),), 1.0)]) for entry in entries]
                found = self.algebra.symbols(terms, self.size)
            else:
                found = self._leaves(name, list(entries))
            return found.reshape(-1, len(slots), *self.size)

        return as_fields(self.dofs, get, self.size, Traced)

    def parameter(self, readable: Readable, name: str) -> Fields:
        shape = readable[name]
        if shape is None:
            fields = self.fields(name)
            return fields if len(fields) > 1 else fields[0]
        return Traced(self._leaves(name, list(np.ndindex(shape))).reshape(*shape, *self.size))


def _formulas(algebra: Algebra) -> Callable[[Coefficient], Term]:
    expressions = {name: expression for expression, name in algebra.names.items()}

    @cache
    def convert(coefficient: Coefficient) -> Term:
        if isinstance(coefficient, complex):
            raise ValueError("is complex; write its real and imaginary parts as two fields")
        if not isinstance(coefficient, str):
            return float(coefficient)
        first, *arguments = expressions[coefficient]
        return first if isinstance(first, Leaf) else apply(first, *map(convert, arguments))

    return convert


def read_form(
    name: str,
    form: BilinearForm | LinearForm,
    dofs: HybridDofs,
    readable: Readable,
    trial: str = UNKNOWN,
    fixed: dict[str, Parameter] | None = None,
) -> Weak:
    """The trial function of a bilinear form becomes the leaves named ``trial``."""
    algebra = Algebra()

    def on_symbols(size: Place) -> list[Sum]:
        reading = _Reading(dofs, algebra, size)
        w = Parameters(fixed or {}, list(readable), partial(reading.parameter, readable))
        trials = reading.fields(trial) if isinstance(form, BilinearForm) else ()
        return common_sums(form.form(*trials, *reading.fields(None), w), size)

    try:
        first, second = map(on_symbols, TRACED_SIZES)
        if first != second:
            raise Untraceable("depends on the number of cells or points")
    except Untraceable as error:
        raise ValueError(
            f"{name} {error}{line_of(error)}. It must work point by point with NumPy's functions. "
            "Give any other function of x through parameters, and read it from w."
        ) from None
    except (AttributeError, KeyError) as error:
        raise ValueError(
            f"{name} fails with {error!r}{line_of(error)}. Here w has {', '.join(readable)}."
        ) from error
    except TypeError as error:
        count = len(dofs.fields) * (1 + isinstance(form, BilinearForm))
        raise TypeError(
            f"{name} fails with {error!r}{line_of(error)}. It is called with {count} fields and w."
        ) from error
    if len(first) != 1 or any(len(monomial) != 1 for monomial, _ in first[0]):
        raise ValueError(f"{name} must give one number, each term of which has a test function.")
    try:
        convert = _formulas(algebra)
        return {slot: convert(c) for ((_, slot),), c in sorted(first[0], key=lambda term: term[0])}
    except ValueError as error:
        raise ValueError(f"{name} {error}.") from None
