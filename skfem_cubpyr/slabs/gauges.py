"""Fields with no time derivative, which may be fixed only up to a function of time."""

from collections.abc import Callable

import numpy as np

from ..linalg.shared import SharedDofs

_MOST_DEFECT = 0.02
_NULL = 1e-6  # the most that a gauge changes the equations, of what its field could


class Gauges:
    """Such a function is kept out of its field, and the defect that it leaves in the equations,
    which comes from interpolating the walls' data, is spread evenly over them.

    ``levels`` has the functions, each with the sizes of the Jacobian's rows in its field.
    """

    def __init__(
        self,
        shared: SharedDofs,
        levels: list[tuple[np.ndarray, np.ndarray]],
        jacobian: Callable[[np.ndarray], np.ndarray],
        weights: np.ndarray,
    ) -> None:
        self.total = total = shared.total
        self.density = np.divide(1, weights**2, out=np.zeros(len(weights)), where=weights > 0)
        self.null: list[np.ndarray] = []  # orthonormal under the density
        self.felt: list[tuple[np.ndarray, np.ndarray]] = []  # the others, with weighted images
        for z, sizes in levels:
            z = z * (weights > 0) / (np.sqrt(total((weights * sizes) ** 2)) or 1)
            image = weights * jacobian(z)
            if total(image**2) > _NULL**2:
                self.felt.append((z, image))
            elif total(z * z):
                z = z - sum(total(self.density * z * other) * other for other in self.null)
                self.null.append(z / np.sqrt(total(self.density * z * z)))

    def check(self, through_walls: np.ndarray, noise: np.ndarray) -> None:
        """Refuse a residual of the walls' values alone that no solution can balance."""
        for z in self.null:
            net, gross = self.total(z * through_walls), self.total(abs(z * through_walls))
            if abs(net) > _MOST_DEFECT * gross > 100 * self.total(abs(z) * noise):
                raise ValueError(
                    "A field is fixed only up to a constant, but its equation does not balance: "
                    f"{abs(net) / gross:.0%} is left over, as when a closed domain has a net "
                    "inflow. Leave a wall open, or correct the data; where walls meet, the later "
                    "entry of dirichlet holds, so list a moving lid first."
                )

    def balanced(self, r: np.ndarray) -> np.ndarray:
        for z in self.null:
            r = r - self.total(z * r) * self.density * z
        return r

    def excess(self, u: np.ndarray) -> np.ndarray:
        """The part of some values that is a gauge."""
        return sum((self.total(self.density * z * u) * z for z in self.null), np.zeros(len(u)))

    def best_levels(self, weighted: np.ndarray) -> np.ndarray:
        """The change by functions of time that lessens a weighted residual most.

        Beside an ambient pressure of 1 bar, the rest of a residual would pass for converged.
        """
        levels, images = zip(*self.felt, strict=True)
        gram = np.array([[self.total(a * b) for b in images] for a in images])
        right = [self.total(a * weighted) for a in images]
        return np.linalg.lstsq(gram, right, _NULL**2)[0] @ np.array(levels)
