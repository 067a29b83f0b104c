"""The degree, the quadrature and the solver's tolerances of a problem."""

from dataclasses import dataclass

from .._runtime.checks import whole_number
from ..linalg.linear import Options
from ..topology.mesh_data import MeshData


@dataclass(frozen=True)
class Discretisation:
    """The rules are collapsed ones, counted in points an axis."""

    p: int
    intorder: int | None
    options: Options
    is_measured: bool = False  # whether errors are estimated, which takes one moment more of loads
    is_rough: bool = False  # whether an accuracy sets the steps, and how exactly each is solved

    @classmethod
    def checked(
        cls, degree: int, intorder: int | None, tol: float, maxiter: int
    ) -> "Discretisation":
        p = whole_number(degree, "degree", 1)
        strength = None if intorder is None else whole_number(intorder, "intorder", 2 * p)
        return cls(p, strength, Options.checked(tol, maxiter))

    def cell_points(self) -> int:
        return (self.intorder or 2 * self.p) // 2 + 1

    def load_points(self, data: MeshData) -> int:
        """A distorted cell's measure varies, and a small load needs it right at every place."""
        return max(self.cell_points(), self.p + 1 + (self.is_measured or not data.affine))

    def wall_points(self) -> int:
        return max(self.cell_points(), self.p + 2)
