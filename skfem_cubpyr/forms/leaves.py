"""What the formulas of an equation read, and the weak forms that are made of them."""

from collections.abc import Iterable
from typing import TypeVar

from ..assembly.assembler import Slot
from ..assembly.form_reader import TEST
from ..element.slots import DT, DX, HESSIAN, VALUE
from ..symbolic.derivatives import partial_derivative
from ..symbolic.formulas import TIME, Along, Formula, Leaf, Term, apply, leaves_of, plus, rewritten

_Key = TypeVar("_Key")

# A weak form is the sum over these slots of the term times that slot of the test function.
Weak = dict[Slot, Term]
Bilinear = dict[tuple[Slot, Slot], Term]  # by test slot and trial slot
# A formula of the unknowns' values that is interpolated at the nodes; None for the unknowns.
Law = Formula | None

# An unknown's leaves have its component and slot as their entry. Names with a blank are the
# solver's own: a datum that is integrated as finely as it needs, and a component's starting mean.
UNKNOWN, NEIGHBOUR, WEIGHT, LEVEL = "u", "neighbour", "a weight", "a level"
TAU = Leaf("tau")
SLOPES = Leaf("facet slopes")
INCIDENCE = Leaf("wall incidence")  # a wall's area and duration, over its measure in space-time
NORMAL = tuple(Leaf("n", (axis,)) for axis in range(4))
MESH_VELOCITY = tuple(Leaf("mesh velocity", (axis,)) for axis in range(3))
GEOMETRY = {"n", "h", "h_x", "h_t", SLOPES.name, INCIDENCE.name}

# The slots with one derivative in time, and the same without it.
RATES = {DT: VALUE} | {HESSIAN[i][3]: DX + i for i in range(3)}
SECOND_RATE = HESSIAN[3][3]


def unknown(component: int = 0, slot: int = VALUE) -> Leaf:
    return Leaf(UNKNOWN, (component, slot))


def tested(component: int = 0) -> Leaf:
    """The value of a test function."""
    return Leaf(TEST, (component, VALUE))


def dt(term: Term) -> Term:
    return apply(Along(3), term)


def grad(term: Term) -> list[Term]:
    """The gradient in space."""
    return [apply(Along(axis), term) for axis in range(3)]


def dot(a: Iterable[Term], b: Iterable[Term]) -> Term:
    return plus(left * right for left, right in zip(a, b, strict=True))


def is_unknown(leaf: Leaf) -> bool:
    return leaf.name in (UNKNOWN, NEIGHBOUR)


def is_rate(leaf: Leaf) -> bool:
    return is_unknown(leaf) and leaf.entry[1] in RATES


def unknown_leaves(*terms: Term) -> list[Leaf]:
    return list(filter(is_unknown, leaves_of(*terms)))


def in_opposite_time(term: Term) -> Term:
    """A form as it has been read, in the time −t. Its parameters are to be mirrored too."""

    def is_odd(part: Term) -> bool:
        if not isinstance(part, Leaf):
            return isinstance(part, Formula) and part.function == Along(3)
        if part.name in (UNKNOWN, NEIGHBOUR, TEST):
            return part.entry[1] in RATES
        return part in (TIME, NORMAL[3])

    return rewritten(term, lambda part: -part if is_odd(part) else part)


def added(*forms: dict[_Key, Term]) -> dict[_Key, Term]:
    slots = dict.fromkeys(slot for form in forms for slot in form)
    sums = {slot: plus(form.get(slot, 0.0) for form in forms) for slot in slots}
    return {slot: term for slot, term in sums.items() if term != 0}


def jacobians(form: Weak) -> dict[tuple[str, Law], Bilinear]:
    """The derivatives along the unknowns' leaves, by their name and their law."""
    found: dict[tuple[str, Law], Bilinear] = {}
    for test, term in form.items():
        for leaf in unknown_leaves(term):
            slope = partial_derivative(term, leaf)
            if slope != 0:
                trial = leaf.entry[0], leaf.entry[1]
                found.setdefault((leaf.name, leaf.law), {})[test, trial] = slope
    return found
