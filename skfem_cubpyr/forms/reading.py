"""Read a user's form on symbols, as one formula in its test functions and unknowns."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
from skfem import BilinearForm, LinearForm

from ..assembly.arguments import Fields, as_fields
from ..assembly.dofs import Field, HybridDofs
from ..assembly.form_reader import TEST, TRACED_SIZES, line_of
from ..assembly.parameters import Parameter, Parameters
from ..assembly.tracing import Place, Traced, Untraceable, common_terms, symbols
from ..symbolic.formulas import Leaf, Term
from .leaves import UNKNOWN

# The shapes of what a form can read from w; that of an unknown is None.
Readable = Mapping[str, tuple[int, ...] | None]


class _Reading:
    def __init__(self, dofs: HybridDofs, size: Place) -> None:
        self.dofs, self.size = dofs, size

    def fields(self, name: str) -> tuple[np.ndarray, ...]:
        """The symbolic fields of an unknown, or of the test function."""

        def get(field: Field, slots: Sequence[int]) -> np.ndarray:
            entries = product(range(field.components.start, field.components.stop), slots)
            found = symbols([Leaf(name, entry) for entry in entries], self.size)
            return found.reshape(-1, len(slots), *self.size)

        return as_fields(self.dofs, get, self.size, Traced)

    def parameter(self, readable: Readable, name: str) -> Fields:
        shape = readable[name]
        if shape is None:
            fields = self.fields(name)
            return fields if len(fields) > 1 else fields[0]
        found = symbols([Leaf(name, entry) for entry in np.ndindex(shape)], self.size)
        return Traced(found.reshape(*shape, *self.size))


def read_form(
    name: str,
    form: BilinearForm | LinearForm,
    dofs: HybridDofs,
    readable: Readable,
    trial: str = UNKNOWN,
    fixed: dict[str, Parameter] | None = None,
) -> Term:
    """A form as one term, in which a trial function has become the leaves named ``trial``."""

    def on_symbols(size: Place) -> list[Term]:
        reading = _Reading(dofs, size)
        w = Parameters(fixed or {}, list(readable), partial(reading.parameter, readable))
        trials = reading.fields(trial) if isinstance(form, BilinearForm) else ()
        return common_terms(form.form(*trials, *reading.fields(TEST), w), size)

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
    if len(first) != 1:
        raise ValueError(f"{name} must give one number, each term of which has a test function.")
    return first[0]
