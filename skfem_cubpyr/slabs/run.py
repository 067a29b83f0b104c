"""What the march and the walk over slabs need of an equation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar, cast

import numpy as np

from .._runtime.errors import UnsupportedError
from .._runtime.mpi import Communicator, everywhere, gathered
from ..element.slots import VALUE
from ..fields.field import Field
from ..fields.snapshots import Snapshot
from ..forms.leaves import LEVEL
from ..geometry.measures import curved_strength
from ..inputs.data import untraced
from ..inputs.deliveries import Deliveries
from ..inputs.initial import Start
from ..inputs.loads import Span
from ..inputs.properties import Property, entry_of
from ..inputs.walls import Wall
from ..linalg.linear import Options
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of, extrusion_of, named, space_dim
from ..meshing.extrusion import Extrusion
from ..refinement.editing import renamed
from ..results.solution import Solution, SolverStatistics, fields_of
from ..results.unknowns import scalar_element
from ..symbolic.formulas import Evaluation, Leaf, fingerprint
from ..topology.mesh_data import MeshData, Names
from .discretisation import Discretisation
from .edges import Edge
from .equation import Equation
from .general import GeneralStepper
from .general_history import GeneralHistory, RepeatedSlabs
from .hand_over import Source
from .product import ProductStepper, SolvedStep
from .product_history import ProductHistory
from .product_steps import ProductSteps
from .schemes import CollocatingRadau, Radau, Scheme
from .walk import walk
from .watching import Watcher

S = TypeVar("S", bound=Solution)


def check_mesh(mesh: object) -> None:
    """Refuse a mesh that a solver cannot start on."""
    if not isinstance(mesh, MeshHybrid4D):
        raise TypeError(
            f"mesh must be a MeshHybrid4D, not a {type(mesh).__name__}; "
            "MeshHybrid4D.init_extruded makes one of a 3D mesh."
        )
    if product_of(mesh, [], []) is not None:
        return
    data = data_of(mesh)
    start = named(data.names.sides, "initial", "boundary, needed for the initial values:")
    if len(data.classify(start)["final"]):
        raise ValueError(
            "The boundary 'initial' lies at the end of time, as after a reflection. Swap the names "
            "with with_boundaries({'initial': 'final', 'final': 'initial'})."
        )


def needs_cells_in_time(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"{what} needs 4D slabs, which a line or a plane does not have. Give a 2D mesh a "
        "thickness, and make a line a row of hexahedra."
    )


def product_of(
    mesh: MeshHybrid4D, walls: Iterable[Wall], properties: Iterable[Property]
) -> Extrusion | None:
    """The mesh as an unrefined extrusion, if it is one and none of their names varies in time."""
    extrusion = extrusion_of(mesh)
    if extrusion is None:
        return None
    sides, cells = extrusion.passing
    boundaries = {"initial", "lateral", *(wall.name for wall in walls)}
    subdomains = {key for p in properties for key in p.regions.keys or ()}
    varying = sides.keys() & boundaries or cells.keys() & subdomains
    return None if varying else extrusion


class Run(ABC, Generic[S]):
    """A problem's checked data, and what its solver keeps from one mesh to the next.

    A front reads the problem's arguments, which are ``given`` by name, into an `Equation`.
    """

    equation: Equation
    key: object = None
    keeps_errors = False  # whether nothing smooths a solution, as nothing does a wave
    conserves = False  # whether its balance holds however roughly a step is solved

    def __init__(self, given: Mapping[str, object], method: Discretisation, scheme: Scheme) -> None:
        self.given, self.method, self.scheme = given, method, scheme
        self.times: np.ndarray | None = None  # of a march, which tell whether factors will pay
        self.last_step: SolvedStep | None = None  # of a product slab whose error is measured
        self.deliveries = Deliveries()
        self.steps: ProductSteps | None = None
        self.repeats: RepeatedSlabs = RepeatedSlabs()

    @abstractmethod
    def arguments(self) -> tuple[object, Callable[[], Equation]]:
        """Read afresh: a key that changes with what they state, and a way to take them on."""

    def measure(self, options: Options, is_rough: bool) -> None:
        """From now on, solve for a march to an accuracy.

        A slab of one step is then shown as two, and is not halved if Newton's method fails.
        """
        self.method = replace(self.method, options=options, is_measured=True, is_rough=is_rough)
        if isinstance(self.scheme, Radau):
            self.scheme = CollocatingRadau(self.method.p)

    @property
    def only_diffuses(self) -> bool:
        """Whether it is a scalar that neither swings nor travels."""
        return self.equation.is_definite and not self.keeps_errors

    def begin(self, mesh: MeshHybrid4D, comm: Communicator | None) -> None:
        """Before the first slab, which lies in this mesh."""
        self.key = self.key if comm is None else None
        self.read(comm)
        for datum in self.equation.data:
            if datum.beam is not None and space_dim(mesh) < 3:
                raise UnsupportedError(
                    f"{datum.name} is a beam, which needs a 3D mesh or a thickness. On a line or a "
                    "plane, write it as a function of x."
                )

    def read(self, comm: Communicator | None = None) -> bool:
        """Take on the arguments as they are now; whether they may have changed."""
        key, adopt = self.arguments()
        if everywhere(comm, key == self.key):
            return False
        self.key, self.equation, self.repeats = key, adopt(), RepeatedSlabs()
        # Ranks go by a datum's formula without asking each other, so it must be the same on all.
        formulas = (datum.terms and fingerprint(*datum.terms) for datum in self.equation.data)
        if comm is not None and len(set(gathered(comm, tuple(formulas)))) > 1:
            with untraced():
                self.key, adopt = self.arguments()
                self.equation = adopt()
        self.deliveries.watch(weight.datum for weight in self.equation.weights.listed)
        return True

    @abstractmethod
    def initial(self, mesh: MeshHybrid4D) -> list[Start]:
        """The initial values of each scalar field."""

    @abstractmethod
    def restarted_from(self) -> Snapshot | None:
        """The initial values, if they are the state of another solution."""

    @abstractmethod
    def solution(
        self,
        watcher: Watcher,
        mesh: MeshHybrid4D,
        fields: list[Field],
        statistics: SolverStatistics,
    ) -> S: ...

    def watcher(self, starts: list[Start]) -> Watcher:
        """For a solution from some starts."""
        return Watcher(self.deliveries)

    def sources(
        self, starts: list[Start], data: MeshData, span: Span, sides: np.ndarray | None
    ) -> list[Source]:
        """Those of a slab that starts on some sides, or on all of a 3D mesh."""
        return [Source(starts, sides, exact=self.method.is_measured)]

    def steps_on(self, extrusion: Extrusion) -> ProductSteps:
        steps = self.steps
        if steps is None or not steps.serves(self.equation, self.method, extrusion):
            times = extrusion.times if self.times is None else self.times
            self.steps = steps = ProductSteps(
                self.equation, self.method, self.scheme, extrusion, times, steps
            )
        return steps

    def on_product(
        self,
        mesh: MeshHybrid4D,
        extrusion: Extrusion,
        starts: list[Start],
        guesses: Sequence[Field],
        watcher: Watcher,
    ) -> S:
        steps, count = self.steps_on(extrusion), len(self.equation.spaces)
        rows = [starts[k : k + count] for k in range(0, len(starts), count)]
        parts = 2 if self.method.is_measured and extrusion.nsteps == 1 else 1
        dofs = [own.dofs for own in steps.scalars] * len(rows)
        history = ProductHistory(mesh, extrusion, dofs, parts)
        span = next(iter(history)).span
        sources = [self.sources(row, steps.dofs.data, span, None) for row in rows]
        stepper = ProductStepper(
            steps,
            sources,
            span,
            extrusion.motion,
            guesses[:count],
            watcher,
            not self.method.is_measured,
        )
        solution = walk(history, stepper, partial(self.solution, watcher))
        self.last_step = stepper.last if self.method.is_measured else None
        return solution

    def own_names(self, mesh: MeshHybrid4D) -> Names:
        """The walls that the problem names and the boundary "initial", and the subdomains."""
        data = data_of(mesh)
        for given in self.equation.parameters.values():
            given.regions.of(data)
        sides = self.equation.sides(data) | {"initial": data.names.sides["initial"]}
        return Names(sides, data.names.cells)

    def on_any_cells(
        self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field], watcher: Watcher
    ) -> S:
        def sources(data: MeshData, span: Span) -> list[Source]:
            return self.sources(starts, data, span, data.names.sides["initial"])

        equation, data = self.equation, data_of(mesh)
        equation.check_any_cells(data)
        named = renamed(data, self.own_names(mesh), data.part)
        history = GeneralHistory(mesh, named, list(map(scalar_element, equation.spaces)))
        stepper = GeneralStepper(equation, self.method, sources, guesses, watcher, self.repeats)
        return walk(history, stepper, partial(self.solution, watcher))

    def product(self, mesh: MeshHybrid4D, starts: list[Start]) -> Extrusion | None:
        """The mesh as an extrusion, if product slabs serve on it."""
        equation = self.equation
        given = [*equation.parameters.values(), *(s for s in starts if isinstance(s, Property))]
        extrusion = product_of(mesh, equation.walls, given) if equation.splits else None
        if extrusion is not None and (extrusion.move is None or equation.may_move):
            return extrusion
        if space_dim(mesh) < 3:
            raise needs_cells_in_time(
                "A discontinuous field, an interior form, dt(v), a name that varies in time, or a "
                "move with a Wave or with dt of a gradient"
            )
        return None

    def solve(self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field]) -> S:
        """By product slabs where they serve, and by general ones elsewhere."""
        extrusion = self.product(mesh, starts)
        if extrusion is None:
            return self.on_any_cells(mesh, starts, guesses, self.watcher(starts))
        return self.on_product(mesh, extrusion, starts, guesses, self.watcher(starts))

    def solve_on(self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None) -> S:
        """The solution that starts from the state ``before``, or else from the initial values."""
        extrusion = extrusion_of(mesh)
        data = data_of(mesh) if extrusion is None else extrusion.section_at(extrusion.times[0])
        if data.bends is not None:  # curved cells need stronger rules
            moves = bool(extrusion and extrusion.move and not extrusion.move.slides)
            strength = max(gathered(data.comm, curved_strength(data, self.method.p, moves)))
            if strength // 2 + 1 > self.method.cell_points():
                self.method = replace(self.method, intorder=strength)
        if before is None:
            starts = self.initial(mesh)
        else:
            starts = cast(list[Start], [before, *before.others.values()])
        guesses = [] if guess is None or data.comm else list(fields_of(guess).values())
        return self.solve(
            mesh, starts, guesses if len(guesses) >= len(self.equation.spaces) else []
        )

    def layers(self, solution: S, read: Callable[[Field], np.ndarray]) -> list[np.ndarray]:
        """For each unknown whose error counts, the columns that its fields ``read``."""
        fields = list(fields_of(solution).values())
        return [np.hstack([*map(read, fields[own])]) for own in self.equation.measured]

    def edge(self, solution: S) -> Edge | None:
        """Of a scalar: where its error does not count in a slab, if anywhere."""
        return None

    def lost_between(self, before: S, after: S) -> float:
        """The error of a hand-over that nothing will smooth, as a share of the range."""
        return 0.0

    def diffusivity(self, data: MeshData, cell: int, x: np.ndarray, u: Sequence[float]) -> float:
        """The least at a point ``(4, 1, 1)`` of a cell, where the components have the values u."""
        parameters = self.equation.parameters

        def of_leaf(leaf: Leaf) -> np.ndarray:
            if leaf.name in parameters:
                return entry_of(parameters[leaf.name].at(x, data, np.array([cell])), leaf.entry)
            if leaf.name == LEVEL or leaf.entry[1:] == (VALUE,):
                return np.full((1, 1), u[leaf.entry[0]])
            return x[leaf.entry] if leaf.name == "x" else np.zeros((1, 1))

        evaluate = Evaluation(of_leaf)
        flows = self.equation.transports.values()
        found = (np.ravel(evaluate(term))[0] for flow in flows for term in flow.diffusivities)
        return float(min((value for value in found if value > 0), default=0.0))

    def stages(self, whole: Extrusion) -> Iterator[Extrusion]:
        """The parts of a march, one after another, each with a 3D mesh of its own."""
        yield whole

    def finish(self) -> None:
        """Warn of what only the whole run can show."""
        self.deliveries.warn()
