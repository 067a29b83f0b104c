"""Forms of complex fields as real ones. A field's imaginary components follow its real ones."""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from operator import mul

from skfem import Element, ElementComposite, ElementVector

from ..assembly.dofs import HybridDofs
from ..assembly.form_reader import TEST
from ..symbolic.formulas import Leaf, Term, leaves_of, substituted
from ..symbolic.splitting import NotRealError, Parts, split
from .leaves import is_unknown


def imaginary(name: str) -> str:
    """The name of a parameter's imaginary part, which no form can read itself."""
    return f"{name}\0imag"


def paired(element: Element) -> Element:
    """The element that has a real and an imaginary part for each field of another."""
    fields = element.elems if isinstance(element, ElementComposite) else [element]
    return reduce(mul, (ElementVector(field, 2) for field in fields))


def _on_part(layout: HybridDofs, leaf: Leaf, part: int) -> Leaf:
    """A field's leaf on the `paired` element: its real part for 0, and its imaginary one for 1."""
    component, slot = leaf.entry
    own = next(field.components for field in layout.fields if component < field.components.stop)
    return replace(leaf, entry=(component + (own.stop if part else own.start), slot))


def parts_of_form(
    name: str, term: Term, layout: HybridDofs | None, parameters: Collection[str]
) -> Parts:
    """The real and the imaginary part of a form, for real test functions.

    Those suffice, since a form is linear in them or in their conjugates. ``layout`` is that of the
    user's element if the fields are complex.
    """

    def of_leaf(leaf: Leaf) -> Parts:
        if layout is not None and is_unknown(leaf):
            return Parts(_on_part(layout, leaf, 0), _on_part(layout, leaf, 1))
        if imaginary(leaf.name) in parameters:
            return Parts(leaf, replace(leaf, name=imaginary(leaf.name)))
        return Parts(leaf)

    try:
        return split(term, of_leaf)
    except NotRealError as error:
        raise ValueError(
            f"{name} applies {error} to something complex, which has no meaning. Apply it to "
            "np.real, np.imag or abs of that."
        ) from None


def as_real_form(parts: Parts, layout: HybridDofs) -> Term:
    """Each part of an equation is tested by that part of its field."""
    tests = [leaf for leaf in leaves_of(*parts) if leaf.name == TEST]
    real, imag = (
        substituted(term, {leaf: _on_part(layout, leaf, part) for leaf in tests})
        for part, term in enumerate(parts)
    )
    return real + imag
