"""The arguments of a wave problem, checked."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.kinds import check_kind
from ...fields.snapshots import Instant, Snapshot
from ...geometry.cell_maps import Chunk
from ...inputs.data import Datum, of_time
from ...inputs.initial import checked_initial
from ...inputs.properties import Property
from ...inputs.walls import Wall, entries, wall_sides
from ...topology.mesh_data import MeshData


@dataclass(frozen=True, eq=False)
class PointSource:
    """A ``source`` of `Wave` at one place ``(x, y, z)``: ``signal(t)`` times Dirac's delta.

    In free space it gives ``u = signal(t − r/c) / (4π ρ c² r)``.
    """

    position: ArrayLike
    signal: float | Callable[[np.ndarray], ArrayLike]

    def __post_init__(self) -> None:
        check_kind("signal", self.signal, "t")
        place = np.asarray(self.position)
        if place.size != 3 or place.dtype.kind not in "iuf" or not np.isfinite(place).all():
            raise ValueError(f"position must be three finite numbers, not {self.position!r}.")


class Emitter:
    """A checked `PointSource`."""

    def __init__(self, source: PointSource) -> None:
        self.place = np.asarray(source.position, dtype=float).reshape(3, 1)
        self.signal = of_time("signal", source.signal)

    def refusal(self, when: str = "") -> ValueError:
        return ValueError(
            f"The PointSource at {tuple(self.place[:, 0].tolist())} is outside the mesh{when}; "
            "check its position and its units."
        )


class Medium:
    """The coefficients of the equation, each a function of a chunk and, in 3D, of the time."""

    def __init__(self, speed: object, density: object, damping: object) -> None:
        self.given = {"speed": speed, "density": density, "damping": damping}
        self.speed = Property.of_place("speed", speed, "positive")
        self.density = Property.of_place("density", density, "positive")
        self.damping = Property.of_place("damping", damping, "non-negative")
        self.coefficients = (self.speed, self.density, self.damping)

    def stiffness(self, chunk: Chunk, t: np.ndarray | float | None = None) -> np.ndarray:
        """ρc²"""
        return self.density.on(chunk, t) * self.speed.on(chunk, t) ** 2


def carried_velocity(initial: object) -> Snapshot | Instant | None:
    """The velocity that the state of another wave brings with it."""
    return initial.others.get("velocity") if isinstance(initial, (Snapshot, Instant)) else None


class WaveInputs:
    """``given`` holds the arguments of `Wave` by name."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.medium = Medium(given["speed"], given["density"], given["damping"])
        source = given["source"]
        sources = list(source) if isinstance(source, (list, tuple)) else [source]
        self.emitters = [Emitter(s) for s in sources if isinstance(s, PointSource)]
        spread = [s for s in sources if not isinstance(s, PointSource)]
        if len(spread) > 1:
            raise ValueError("source may list several PointSources, but only one other datum.")
        self.source = Property.of_place("source", spread[0] if spread else 0.0)
        self.initial = checked_initial("initial", given["initial"])
        velocity = given["initial_velocity"]
        if isinstance(velocity, (int, float)) and velocity == 0:
            velocity = carried_velocity(given["initial"]) or velocity
        self.initial_velocity = checked_initial("initial_velocity", velocity)
        self.dirichlet, self.neumann = (
            [(wall, Datum(str(wall), value)) for wall, value in entries(kind, given[kind])]
            for kind in ("dirichlet", "neumann")
        )
        names = given["absorbing"] or ()
        if isinstance(names, Mapping) or not isinstance(names, Collection):
            raise TypeError("absorbing must be a list of boundary names, such as ['rest'].")
        names = [names] if isinstance(names, str) else names
        self.absorbing = [Wall("absorbing", name) for name in dict.fromkeys(names)]
        self.walls = [wall for wall, _ in self.dirichlet + self.neumann] + self.absorbing

    @property
    def key(self) -> list[object]:
        """The same for two readings only if they are sure to state the same problem."""
        whole = [given.key for given in (*self.medium.coefficients, self.source)]
        emitted = [(emitter.place.tolist(), emitter.signal.key) for emitter in self.emitters]
        named = [(wall, datum.key) for wall, datum in self.dirichlet + self.neumann]
        return [whole, emitted, named, self.absorbing]

    def sides(self, data: MeshData) -> dict[str, np.ndarray]:
        sides = wall_sides(self.walls, data, adding=("neumann", "absorbing"))
        for wall in self.walls:
            if not np.isin(sides[wall.name], data.outer).all():
                raise ValueError(f"{wall} lies inside the domain; a wave needs it on the boundary.")
        return sides
