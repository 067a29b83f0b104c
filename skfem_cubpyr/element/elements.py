"""The scikit-fem elements."""

import numpy as np
from skfem.element import ElementH1

from .._runtime.checks import whole_number
from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.settings import check_entries
from ..reference import refdoms
from ..reference.refdoms import Ref4D, shape_of
from ..reference.shape import PENTATOPE, Shape, lattice
from .function_spaces import Lagrange, Orthonormal, Space
from .whitney import Whitney


def check_tables(space: Space, shape: Shape) -> None:
    """Refuse a degree whose tables cannot fit in memory."""
    check_entries(25 * space.size(shape) ** 2, f"The tables of degree {space.p}")


class Element4D(ElementH1):
    """What the elements of this package share."""

    refdom: type[Ref4D] = Ref4D
    condensed = unsupported("condensed", "condense the assembled system instead")

    def __init__(self, space: Space) -> None:
        check_tables(space, getattr(self.refdom, "shape", PENTATOPE))
        self._space = space
        self.p = self.maxdeg = space.p
        self.nodal_dofs = int(space.continuous)
        self.dofnames = ["u"] * self.nodal_dofs
        self.doflocs = np.zeros((0, 4))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.p})"

    def lbasis(self, X: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        raise UnsupportedError(
            f"{self!r} has different functions on each type of cell. Use the element of one "
            "cell, such as ElementCubicPyramid, or orthonormal_basis(refdom, degree, X)."
        )


def space_of(element: Element4D) -> Space:
    """The scalar space of an element."""
    return element._space


class ElementHybrid4D(Element4D):
    """The continuous Lagrange space of degree ``p`` on any mix of the four cells."""

    def __init__(self, p: int = 1) -> None:
        super().__init__(Lagrange(whole_number(p, "The degree p", 1)))


class ElementOrthonormal4D(Element4D):
    """The discontinuous polynomials of degree ≤ ``p``, orthonormal on each reference cell."""

    def __init__(self, p: int = 1) -> None:
        super().__init__(Orthonormal(whole_number(p, "The degree p", 0)))
        self.interior_dofs = self._space.size(PENTATOPE)
        self.dofnames = ["u"] * self.interior_dofs
        self.doflocs = np.full((self.interior_dofs, 4), np.nan)


class ElementForm4D(Element4D):
    """The lowest-order differential forms of degree ``k``, from 0 to 4, on any mix of the cells.

    A DOF is the integral over a face of dimension k. In a form, the field is a number for k = 0 and
    4, a vector for k = 1 and 3, and a skew matrix for k = 2. ``skfem.helpers.d`` is its derivative.
    """

    def __init__(self, k: int, p: int = 1) -> None:
        if not 0 <= whole_number(k, "The degree of form k", -(2**63)) <= 4:
            raise ValueError(f"Four dimensions have forms of the degrees 0 to 4, not {k}.")
        if p != 1:
            raise ValueError(
                f"Differential forms exist in the lowest order only, not in order {p!r}. "
                "ElementHybrid4D(p) and ElementOrthonormal4D(p) have every degree."
            )
        super().__init__(Whitney(1, degree=int(k)) if k else Lagrange(1))
        self.k = int(k)

    def __repr__(self) -> str:
        return f"ElementForm4D({self.k})"


class ElementHcurl4D(ElementForm4D):
    """Vectors with continuous tangential parts; their ``curl`` is a skew 4×4 matrix."""

    def __init__(self, p: int = 1) -> None:
        super().__init__(1, p)


class ElementHdiv4D(ElementForm4D):
    """Flux vectors with continuous normal parts, and a ``div`` in space-time."""

    def __init__(self, p: int = 1) -> None:
        super().__init__(3, p)


class _ElementOnOneCell(Element4D):
    def __init__(self, p: int = 1) -> None:
        super().__init__(Lagrange(whole_number(p, "The degree p", 1)))
        self.doflocs = self.refdom.from_canonical(lattice(self.refdom.shape, p).points / p).T
        # The host knows no DOFs on 2-faces, so all but the vertices' are counted as interior.
        self.interior_dofs = len(self.doflocs) - self.refdom.nnodes
        self.dofnames = ["u"] * (1 + self.interior_dofs)

    def lbasis(self, X: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Function ``i`` and its gradient at the reference points ``X``, ``(4, ...)``."""
        if not 0 <= i < len(self.doflocs):
            raise ValueError(f"{self!r} has the functions 0 to {len(self.doflocs) - 1}, not {i}.")
        y = self.refdom.to_canonical(X)
        slots = Lagrange(self.p).function(self.refdom.shape, y.reshape(4, -1), i)
        gradient = np.linalg.inv(self.refdom.axes).T @ slots[1:]
        return slots[0].reshape(y.shape[1:]), gradient.reshape(y.shape)


class ElementTesseract(_ElementOnOneCell):
    """The Lagrange element Q_p on the tesseract."""

    refdom = refdoms.RefTesseract


class ElementCubicPyramid(_ElementOnOneCell):
    """The rational Lagrange element of degree ``p`` on the cubic pyramid."""

    refdom = refdoms.RefCubicPyramid


class ElementBipentatope(_ElementOnOneCell):
    """The rational Lagrange element of degree ``p`` on the bipentatope."""

    refdom = refdoms.RefBipentatope


class ElementPentatope(_ElementOnOneCell):
    """The Lagrange element P_p on the pentatope."""

    refdom = refdoms.RefPentatope


def orthonormal_basis(refdom: type[Ref4D], degree: int, X: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials of a reference cell at ``X``, ``(nmodes, npoints)``.

    Modes are ordered by degree, so a lower degree gives the leading rows of a higher one.

    >>> from skfem_cubpyr import RefTesseract
    >>> orthonormal_basis(RefTesseract, 0, np.zeros((4, 1)))
    array([[0.25]])
    """
    shape = shape_of(refdom)
    space = Orthonormal(whole_number(degree, "degree", 0))
    y = getattr(refdom, "refdom", refdom).to_canonical(X)
    check_entries(space.size(shape) * max(y[0].size, 1000), f"A basis of degree {degree}")
    return space.values(shape, y.reshape(4, -1)).reshape(space.size(shape), *y.shape[1:])
