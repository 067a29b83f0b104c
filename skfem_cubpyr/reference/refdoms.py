"""The four reference cells, as scikit-fem reference domains."""

import numpy as np
from skfem.refdom import Refdom

from . import shape as family
from .shape import BIPENTATOPE, PENTATOPE, PYRAMID, TESSERACT, Shape


class Ref4D(Refdom):
    """Any of the four cells; the reference domain of elements that live on all of them."""

    name = "hybrid 4D cell"
    plural: str
    key: str  # the cell's name in files
    shape: Shape
    origin: np.ndarray  # reference coordinates are origin + axes @ canonical coordinates
    axes: np.ndarray
    volume: float

    def __init_subclass__(cls, shape: Shape, origin: list[float], axes: list[list[float]]) -> None:
        cls.shape = shape
        cls.key = cls.name.replace(" ", "_")
        cls.origin = np.array(origin, float)[:, None]
        cls.axes = np.array(axes, float).T
        cls.p = cls.from_canonical(family.vertices(shape))
        cls.p.flags.writeable = False
        cls.t = np.arange(shape.nverts, dtype=np.int32)[:, None]
        cls.facets = cls.faces(3)
        cls.edges = cls.faces(1)
        cls.nnodes = shape.nverts
        cls.nfacets = len(cls.facets)
        cls.nedges = len(cls.edges)
        cls.volume = shape.volume * round(abs(np.linalg.det(cls.axes)), 12)

    @classmethod
    def dim(cls) -> int:
        return 4

    @classmethod
    def faces(cls, dim: int) -> list[list[int]]:
        """The vertices of every face of dimension ``dim``: its cube's first, then its apexes."""
        if dim not in range(5):
            raise ValueError(f"dim must be 0, 1, 2, 3 or 4, not {dim!r}.")
        return [list(face.verts) for face in family.faces(cls.shape, dim)]

    @classmethod
    def on_facet(cls, i: int, X: np.ndarray) -> np.ndarray:
        """Which of the points ``X``, ``(4, ...)``, lie on facet ``i``."""
        A, b = family.halfspaces(cls.shape)
        heights = np.moveaxis(np.tensordot(A, cls.to_canonical(X), 1), 0, -1) + b
        return (abs(heights[..., i]) < 1e-10) & (heights > -1e-10).all(axis=-1)

    @classmethod
    def from_canonical(cls, y: np.ndarray) -> np.ndarray:
        return (cls.origin + cls.axes @ y.reshape(4, -1)).reshape(y.shape)

    @classmethod
    def to_canonical(cls, X: np.ndarray) -> np.ndarray:
        X = np.asarray(X, dtype=float)
        if X.shape[:1] != (4,):
            raise ValueError(f"Reference points must have shape (4, npoints), not {X.shape}.")
        return (np.linalg.inv(cls.axes) @ (X.reshape(4, -1) - cls.origin)).reshape(X.shape)


class RefTesseract(Ref4D, shape=TESSERACT, origin=[-1] * 4, axes=(2 * np.eye(4)).tolist()):
    """The tesseract T* = [−1, 1]⁴. Vertex i lies at the binary digits of i, x lowest.

    The vertices are numbered like this::

          6------7          14-----15
         /|     /|          /|     /|       z y
        4------5 |        12-----13 |       |/
        | 2----|-3         | 10---|-11      o--x
        |/     |/          |/     |/
        0------1           8------9
         t = −1             t = +1
    """

    name, plural = "tesseract", "tesseracts"


class RefCubicPyramid(
    Ref4D,
    shape=PYRAMID,
    origin=[-1] * 4,
    axes=[[2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 2, 0], [1, 1, 1, 1]],
):
    """The cubic pyramid K*: the cube [−1, 1]³ at t = −1, joined to an apex at the origin.

    The vertices are numbered like this::

          6------7
         /|     /|
        4------5 |
        | 2----|-3         8
        |/     |/
        0------1
         t = −1          t = 0
    """

    name, plural = "cubic pyramid", "cubic pyramids"


class RefBipentatope(
    Ref4D,
    shape=BIPENTATOPE,
    origin=[-0.5, 0.5, -0.5, -0.5],
    axes=[[1, 0, 0, 0], [0, 0, 1, 0], [0.5, 0.5, 0.5, -0.5], [0.5, -0.5, 0.5, -0.5]],
):
    """The bipentatope P*: a square, each of whose vertices is joined to both ends of an edge.

    The vertices are numbered like this::

         2------3         4    (0, 1, 0, −1)
         |      |         |
         0------1         5    (0, 0, 0, −1)
        (±½, ½, ±½, −½)
    """

    name, plural = "bipentatope", "bipentatopes"


class RefPentatope(Ref4D, shape=PENTATOPE, origin=[0] * 4, axes=np.eye(4).tolist()):
    """The corner of the unit tesseract, with every vertex joined to every other.

    The vertices are numbered like this::

        3
        | 2
        |/
        0-----1         4
         t = 0        t = 1
    """

    name, plural = "pentatope", "pentatopes"


REFDOMS: dict[Shape, type[Ref4D]] = {
    ref.shape: ref for ref in (RefTesseract, RefCubicPyramid, RefBipentatope, RefPentatope)
}


def shape_of(refdom: object) -> Shape:
    """The shape of one of the four reference cells, or of an element on one."""
    refdom = getattr(refdom, "refdom", refdom)
    for shape, ref in REFDOMS.items():
        if refdom is ref:
            return shape
    known = ", ".join(ref.__name__ for ref in REFDOMS.values())
    name = getattr(refdom, "__name__", repr(refdom))
    raise ValueError(f"{name} is not one 4D reference cell; use one of {known}.")
