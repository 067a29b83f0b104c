"""The programs that test_clusters.py runs under mpiexec; the first argument names one."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from skfem import (
    Basis,
    BilinearForm,
    InteriorFacetBasis,
    LinearForm,
    MeshTet,
    MeshTet2,
    condense,
    solve,
)
from skfem.helpers import dot
from skfem.models.poisson import laplace, unit_load

import skfem_cubpyr as cp
from skfem_cubpyr._runtime.settings import LimitError
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.marching import accuracy
from skfem_cubpyr.slabs import stage_solver

from ..equations.cases import block
from ..equations.test_powder import IN_BED, PLATE, TRACK, follow
from ..kit import area, four_types, grid, half, shuffled, three_types, zoo

COMM = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).random((4, 40))


def meshes():
    space = MeshTet.init_tensor([0, 0.4, 1], [0, 1], [0, 1])
    yield (
        grid(1)
        .refined(1)
        .restrict(lambda x: x[1] < 0.5)
        .scaled((1, 2, 1, 1))
        .to_pyramids([1, 2, 5]),
        1,
    )
    yield grid(2).refined([0]), 0
    yield four_types().scaled((0.5, 1, 1, 1)), 1
    yield cp.MeshHybrid4D.init_extruded(space, [0, 0.3, 1]), 1


def agree():
    def bump(x):
        return np.cos(2 * x[0] + x[1]) * (1 + x[2] * x[3])

    heat = {
        "source": bump,
        "initial": bump,
        "dirichlet": {"left": bump, "back": 0.5},
        "neumann": {"top": 2.0},
    }
    wave = {"speed": lambda x: 1 + x[0] / 2, "initial": bump, "dirichlet": {"left": bump}}
    for mesh, levels in meshes():
        mesh = mesh.with_defaults()
        whole, part = mesh.refined(levels), mesh.distribute().refined(levels)
        assert COMM.allreduce(part.nelements) == whole.nelements
        assert COMM.allreduce(area(part, None)) == pytest.approx(8)
        assert COMM.allreduce(area(part, "top")) == pytest.approx(1)
        for solver, degree, data in (
            (cp.solve_heat, 1, heat),
            (cp.solve_heat, 2, heat),
            (cp.solve_wave, 1, wave),
        ):
            expected = None
            if COMM.rank == 0:
                serial = solver(whole, degree, **data)
                expected = serial.basis.N, serial(POINTS)
            count, values = COMM.bcast(expected)
            solution = solver(part, degree, **data)
            assert solution.ndofs == count
            assert abs(solution(POINTS) - values).max() < 1e-6


def numbering():
    graded = grid(2).refined([0]).refined([3]).restrict(lambda x: x[2:].max(axis=0) < 0.5)
    mixed = shuffled(four_types().restrict(lambda x: x[1:].max(axis=0) < 0.5))
    for mesh, levels, degree in (
        (shuffled(three_types()), 0, 3),
        (four_types(), 2, 1),
        (graded, 0, 1),
        (mixed, 1, 2),
    ):
        solution = cp.solve_heat(mesh.distribute().refined(levels), degree)
        assert solution.ndofs == Basis(mesh.refined(levels), cp.ElementHybrid4D(degree)).N


def results(folder):
    def stretch(x):
        return x[0] * (1 + x[1] ** 2)

    whole, part = (
        m.refined(1).morphed(stretch).with_subdomains({"a": lambda x: x[3] < 0.5})
        for m in (half(0), half(0).distribute(COMM))
    )
    assert part.integrate(lambda x: x[0] * x[3], 2) == pytest.approx(
        whole.integrate(lambda x: x[0] * x[3], 2)
    )
    assert COMM.allreduce(len(part.subdomains["a"])) == len(whole.subdomains["a"])
    basis, serial = (Basis(mesh, cp.ElementHybrid4D(1)) for mesh in (part, whole))
    systems = [
        (laplace.assemble(b), unit_load.assemble(b), b.doflocs[1] ** 2) for b in (basis, serial)
    ]
    u = cp.solve_distributed(basis, *systems[0], D=basis.get_dofs())
    expected = solve(*condense(*systems[1], D=serial.get_dofs()))
    assert abs(u - serial.interpolator(expected)(basis.doflocs)).max() < 1e-6
    basis = Basis(
        grid(1, 6).distribute(), cp.ElementHybrid4D(1)
    )  # cut in time: some pieces are empty
    for suffix in ("pvd", "xdmf"):
        cp.save_time_series(
            f"{folder}/{suffix}.{suffix}", basis, {"u<": basis.doflocs.sum(axis=0)}, [0, 0.5, 0.9]
        )
    basis = Basis(half(0).distribute(), cp.ElementHybrid4D(1))
    for suffix in ("pvd", "xdmf"):
        cp.save_time_series(
            f"{folder}/{suffix}2.{suffix}", basis, {"u<": basis.doflocs.sum(axis=0)}, [0, 0.5, 0.9]
        )


def refusals():
    part, last = half(0).distribute(), COMM.rank == COMM.size - 1
    for action, kind, message in [
        (
            lambda: cp.solve_heat(part, diffusivity=lambda x: np.where(last, np.nan, x[0])),
            ValueError,
            "diffusivity is NaN",
        ),
        (
            lambda: cp.solve_wave(part, source=lambda x: 1 / (1 - last)),
            ZeroDivisionError,
            "division",
        ),
        (lambda: part.integrate(lambda x: x if last else 1, 2), ValueError, "shape"),
        (lambda: part.morphed(lambda x: x[0] * (1 - last)), ValueError, "flat"),
        (lambda: cp.solve_heat(part)([2, 0, 0, 0]), ValueError, "outside"),
        (lambda: cp.solve_heat(part)([last, 0, 0, 0]), ValueError, "same on every rank"),
        (
            lambda: cp.solve_heat(part.refined(1), source=1, maxiter=2),
            cp.ConvergenceError,
            "2 iterations",
        ),
        (lambda: grid(2 + last).distribute(), ValueError, "same on every rank"),
        (lambda: grid(1).distribute(), ValueError, "Refine first"),
        (lambda: part.refined([0]), NotImplementedError, "before distribute"),
        (lambda: part.save("m.npz"), NotImplementedError, "before distribute"),
        (
            lambda: Basis(part, cp.ElementHybrid4D(1)).project(1.0),
            NotImplementedError,
            "solve_distributed",
        ),
        (
            lambda: InteriorFacetBasis(part, cp.ElementHybrid4D(1)),
            NotImplementedError,
            "whole mesh",
        ),
    ]:
        with pytest.raises(kind, match=message):
            action()


def one_fails(folder):
    def source(x):
        if COMM.rank == 1:
            raise KeyError("the sensor table is missing")
        return 1.0

    try:
        cp.solve_heat(half(0).distribute(), source=source)
    except KeyError as error:
        with open(f"{folder}/{COMM.rank}", "w") as file:
            file.write(str(error))
        COMM.barrier()
        raise


def same_errors():
    """The last rank alone fails: in the package's own work, and deep inside a march."""
    part, last = half(0).distribute(), COMM.rank == COMM.size - 1
    with pytest.raises(cp.ConvergenceError, match="max_evaluations") as caught:
        part.integrate(lambda x: last * np.sin(99 * x[0]), tol=1e-12, max_evaluations=200_000)
    assert len(set(COMM.allgather(caught.value.residual))) == 1

    class SensorError(Exception):
        pass

    for error in (cp.ConvergenceError("no", 0.25), LimitError("no"), SensorError("no")):

        def source(x, error=error):
            if last and x[3].min() > 0.15:
                raise error
            return 1 + x[3]

        with pytest.raises(type(error), match="no") as caught:
            list(cp.Heat(source=source).march(_plate("hexahedra"), TIMES, comm=COMM))
        found = [getattr(caught.value, name, None) for name in ("time", "residual")]
        found.append(getattr(caught.value, "solution", None) is None)
        assert (
            COMM.allgather((str(caught.value), found)) == [(str(caught.value), found)] * COMM.size
        )
    assert cp.solve_heat(part, source=2.0)([0.5, 0.5, 0.5, 1]) == pytest.approx(2)


def _plate(kind):
    return block(kind, np.linspace(0, 1, 6), np.linspace(0, 1, 4), [0, 0.1, 0.3])


def _line(t):
    return 0.2 + 2 * t, 0.47, 0


def _follow(mesh):
    return mesh.refined_near(_line, 0.05, 2)


TIMES = np.linspace(0, 0.3, 4)
SENSORS = POINTS[:3] * [[1], [1], [0.3]]
BEAM = {"z0": cp.GaussianBeam(_line, 5.0, 0.1)}
PROBLEMS = {
    "heat": cp.Heat(
        2,
        0.1,
        source=lambda x: 9.0 * (x[3] > 0.13),
        initial=lambda x: x[0],
        dirichlet={"x0": lambda x: x[3]},
        robin={"x1": (2.0, 1.0)},
    ),
    "laser": cp.Heat(diffusivity=0.1, neumann=BEAM),
    "melting": cp.Heat(
        diffusivity=cp.TemperatureDependent([0, 9], [0.1, 0.3]),
        latent_heat=(2.0, 3.0, 4.0),
        neumann=BEAM,
        radiation={"y1": (0.5, 1.0)},
        stefan_boltzmann=1e-3,
    ),
    "wave": cp.Wave(
        initial=lambda x: np.cos(3 * x[0]),
        source=cp.PointSource((0.4, 0.5, 0.1), np.sin),
        absorbing=["x1"],
    ),
}


def own_forms(folder):
    """Every way to march an `Evolution`, and heat to a tolerance, against the serial run."""
    P1 = cp.ElementHybrid4D(1)

    @LinearForm
    def burgers(v, w):
        return (dt(w.u) + w.u * grad_x(w.u)[0]) * v + 0.1 * dot(grad_x(w.u), grad_x(v))

    @BilinearForm
    def exchange(a, b, v, q, w):
        return (dt(a) + a - b) * v + (dt(b) + b - a) * q + dot(grad_x(a), grad_x(v))

    def bump(x):
        return np.exp(-9 * (x[0] - 0.31) ** 2 - 5 * (x[1] - 0.43) ** 2 + x[2])

    def move(x):
        return x[0] * (1 + x[3]), x[1], x[2]

    scalar = cp.Evolution(P1, burgers, initial=bump, dirichlet={"x0": bump}, tol=1e-10)
    pair = cp.Evolution(P1 * cp.ElementHybrid4D(2), exchange, initial=(bump, 0), tol=1e-10)
    cases = [(scalar, way) for way in ({}, {"refine": _follow}, {"move": move}, {"tol": 0.3})]
    cases += [(pair, {}), (pair, {"refine": lambda mesh: mesh.refined([0])})]
    for problem, way in [*cases, (cp.Heat(diffusivity=0.1, initial=bump), {"tol": 0.3})]:
        march = partial(problem.march, _plate("hexahedra"), TIMES[:3], **way)
        (_, whole), (_, part) = march(), march(comm=COMM)
        expected = np.array(whole.history(SENSORS, 0.2))
        assert part.ndofs == whole.ndofs
        assert np.array(part.history(SENSORS, 0.2)) == pytest.approx(expected, abs=1e-6)
        part.save(f"{folder}/slab.npz")
        COMM.barrier()
        loaded = cp.load_solution(f"{folder}/slab.npz")
        assert np.array(loaded.history(SENSORS, 0.2)) == pytest.approx(expected, abs=1e-6)
        COMM.barrier()


def complex_and_backward():
    """Polynomials that the element holds: Schrödinger's equation, and an adjoint from t = 2."""
    P2 = cp.ElementHybrid4D(2)

    def swinging(x):
        return x[0] ** 2 + 2j * x[3]

    def falling(x):
        return x[0] ** 2 - 2 * x[3]

    def diffusing(factor):
        return BilinearForm(lambda u, v, w: factor * dt(u) * v + dot(grad_x(u), grad_x(v)))

    def corner(mesh):
        return mesh.refined([0])

    cases = (-1j, swinging, [0, 0.3, 0.5]), (-1, falling, [2, 1.7, 1.5])
    for (factor, exact, times), way in product(cases, [{}, {"refine": corner}, {"accuracy": 0.01}]):
        walls = {"lateral": exact}
        problem = cp.Evolution(P2, diffusing(factor), initial=exact, dirichlet=walls, tol=1e-10)
        *_, last = problem.march(_plate("hexahedra"), times, **way, comm=COMM)
        x = np.vstack([SENSORS, np.full(SENSORS.shape[1], times[-1])])
        assert last(x) == pytest.approx(exact(x), abs=1e-3 if "accuracy" in way else 1e-6)


def marching(folder):
    """Against the serial march, also after a restart from what all ranks have saved."""
    cases = [(name, "tetrahedra", None) for name in PROBLEMS]
    cases += [(name, "hexahedra", _follow) for name in ("laser", "melting", "wave")]
    for name, kind, refine in cases:
        problem = PROBLEMS[name]
        space = _plate(kind)
        expected = None
        if COMM.rank == 0:
            *_, last = problem.march(space, TIMES, refine)
            walls = last.heat_balance().walls if isinstance(problem, cp.Heat) else None
            expected = last.ndofs, last.history(SENSORS, 0.3), walls
        count, readings, walls = COMM.bcast(expected)
        with cp.TimeSeries(f"{folder}/{name}.pvd") as series:
            for slab in problem.march(space, TIMES, refine, comm=COMM):
                series.add(slab)
                if slab.times[-1] == TIMES[2]:
                    slab.save(f"{folder}/slab.npz")
        assert slab.ndofs == count
        assert slab.history(SENSORS, 0.3) == pytest.approx(readings, abs=1e-6 * abs(readings).max())
        if isinstance(problem, cp.Heat):
            assert slab.heat_balance().walls == pytest.approx(walls, rel=1e-6, abs=1e-9)
        if refine:
            assert slab.mesh.nelements * COMM.size < 1.4 * COMM.allreduce(slab.mesh.nelements)
        again = replace(problem, initial=cp.load_solution(f"{folder}/slab.npz").at(TIMES[2]))
        for comm in (None, COMM):
            (last,) = again.march(space, TIMES[2:], refine, comm=comm)
            assert last.history(SENSORS, 0.3) == pytest.approx(
                readings, abs=1e-6 * abs(readings).max()
            )


def _at_spot(x):
    return abs(x[0] - 0.3) + abs(x[1] - 0.4) + x[2] < 0.3


def closing():
    """Each rank closes its own red cells, however ``refine`` has come by them."""

    def named_first(mesh):
        coarse = mesh.refined(_at_spot).with_subdomains({"a": lambda x: x[0] < 0.13})
        return coarse.refined(lambda x: x[0] > 0.85)

    def shown_on_one_rank(mesh):
        fine = _follow(mesh)
        assert COMM.rank or "bipentatopes" in repr(fine)
        return fine

    problem = cp.Heat(diffusivity=0.1, neumann=BEAM, robin={"x0": (1.0, 2.0)})
    for kind, degree, refine in (
        ("hexahedra", 2, lambda mesh: mesh.refined([0])),
        ("tetrahedra", 1, lambda mesh: mesh.refined(_at_spot)),
        ("hexahedra", 1, lambda mesh: mesh.refined(_at_spot).refined([0])),
        ("hexahedra", 1, lambda mesh: mesh.refined([0]).with_subdomains({"a": _at_spot})),
        ("hexahedra", 1, named_first),
        ("hexahedra", 1, lambda mesh: mesh.with_boundaries({"lateral": "x1"}).refined([0])),
        ("hexahedra", 1, shown_on_one_rank),
    ):
        march = partial(replace(problem, degree=degree).march, _plate(kind), TIMES[:3], refine)
        (_, whole), (_, part) = march(), march(comm=COMM)
        assert (part.ndofs, COMM.allreduce(part.mesh.nelements)) == (
            whole.ndofs,
            whole.mesh.nelements,
        )
        assert COMM.allreduce(area(part.mesh, None)) == pytest.approx(area(whole.mesh, None))
        assert part.history(SENSORS, 0.2) == pytest.approx(whole.history(SENSORS, 0.2), abs=1e-5)
    (whole,) = problem.march(_plate("hexahedra"), TIMES[:2], _follow)
    cp.settings.max_cells = int(0.7 * whole.mesh.nelements)
    (part,) = problem.march(_plate("hexahedra"), TIMES[:2], _follow, comm=COMM)
    assert part.ndofs == whole.ndofs
    with pytest.raises(NotImplementedError, match="before distribute"):
        part.mesh.refined(1)
    with pytest.raises(ValueError, match="same on every rank"):
        next(problem.march(_plate("hexahedra"), TIMES, lambda m: m.refined([COMM.rank]), comm=COMM))
    with pytest.raises(ValueError, match="another domain"):
        next(
            problem.march(_plate("hexahedra"), TIMES, lambda m: m.scaled(2).refined([0]), comm=COMM)
        )


def lazy(folder):
    problem = cp.Heat(source={"steel": 3.0, "rest": 0.0}, initial=np.zeros(17))
    cp.settings.max_cells = 1000
    part = cp.MeshHybrid4D.init_extruded(zoo(), np.linspace(0, 1, 41))
    solution = problem.solve(part.distribute().with_boundaries({"end": lambda x: x[0] == 3}))
    assert solution.heat(1.0) == pytest.approx(3)
    loaded = cp.load_solution(solution.save(f"{folder}/all.npz"))
    assert loaded(POINTS) == pytest.approx(solution(POINTS), abs=1e-12)
    assert loaded.ndofs == solution.ndofs


def failing(folder):
    """In a user's function, and while writing."""
    last = COMM.rank == COMM.size - 1

    def refine(mesh):
        return _follow(mesh) if not (last and mesh.p[3].min() > 0.15) else 1 / 0

    series = cp.TimeSeries(f"{folder}/u.pvd")
    with pytest.raises(ZeroDivisionError):
        for slab in PROBLEMS["laser"].march(_plate("hexahedra"), TIMES, refine, comm=COMM):
            series.add(slab, slab.times[-1])
            slab.save(f"{folder}/u.npz")
    late = cp.Heat(source=lambda x: x[0] / (1 - (last and x[3].min() > 0.15) * 1.0 or np.nan))
    with pytest.raises(ValueError, match="source is NaN"):
        list(late.march(_plate("tetrahedra"), TIMES, comm=COMM))
    (slab,) = cp.Heat().march(_plate("tetrahedra"), [0.2, 0.3], comm=COMM)
    with (
        mock.patch("skfem_cubpyr.io.paraview.write_xml", side_effect=OSError("full"))
        if last
        else nullcontext(),
        pytest.raises(OSError, match="full"),
    ):
        series.add(slab)
    with (
        mock.patch("os.replace", side_effect=OSError("full")),
        pytest.raises(OSError, match="full"),
    ):
        slab.save(f"{folder}/u.npz")
    assert cp.load_solution(f"{folder}/u.npz").times[-1] == TIMES[2]


def some_ranks():
    comm = COMM.Split(COMM.rank == 0)
    if COMM.rank:
        solution = cp.solve_heat(half(0).distribute(comm), source=2.0)
        assert solution([0.5, 0.5, 0.5, 1]) == pytest.approx(2)


def level():
    """Iterations on product slabs, and on whole 4D systems."""
    for diffusivity in (1e-6, 1e-2, 100):
        problem = cp.Heat(diffusivity=diffusivity, source=1.0, dirichlet={"lateral": 0.0})
        coarse, fine = (problem.solve(grid(n, 1, 0.1).distribute()).iterations for n in (12, 36))
        assert fine <= min(30, 1.5 * coarse), (diffusivity, coarse, fine)
    counts = []
    for n in (40, 160):
        axis = np.linspace(0, 1, n + 1)
        mesh = cp.MeshHybrid4D.init_tensor(axis, axis, [0, 1 / n], [0, 1]).to_pyramids([0])
        solution = cp.solve_heat(
            mesh.distribute(), source=lambda x: x[0], robin={"rest": (1 / n, 0)}
        )
        counts.append(solution.iterations)
    assert counts[1] <= 1.3 * counts[0], counts


def curved(folder):
    """A ball on product slabs, refined uniformly on its parts, and marched with a beam."""
    space = MeshTet2.init_ball(1)
    mesh = cp.MeshHybrid4D.init_extruded(space, [0, 0.5, 1])
    problem = cp.Heat(2, source=lambda x: np.exp(x[0] + x[3]), robin={"rest": (1, 0)}, tol=1e-11)
    sphere = POINTS[:3] - 0.5
    sphere /= np.linalg.norm(sphere, axis=0)
    sensors = np.hstack([sphere, 0.9 * sphere])

    def compare(part, whole):
        assert part.history(sensors) == pytest.approx(whole.history(sensors), abs=1e-5)
        assert part.heat() == pytest.approx(whole.heat(), rel=1e-6)
        again = cp.load_solution(part.save(f"{folder}/ball.npz"))
        assert again.mesh.volumes().sum() == pytest.approx(whole.mesh.volumes().sum())
        assert again.history(sensors) == pytest.approx(whole.history(sensors), abs=1e-5)

    compare(problem.solve(mesh.distribute()), problem.solve(mesh))
    compare(problem.solve(mesh.refined([0]).distribute()), problem.solve(mesh.refined([0])))
    volume = COMM.allreduce(mesh.distribute().refined(1).volumes().sum())
    assert volume == pytest.approx(mesh.volumes().sum(), rel=1e-12)
    for given in (
        {"refine": lambda slab: slab.refined_near(lambda t: (t - 1, 0, 0), 0.01, 1)},
        {"move": lambda x: x[:3] * (1 + 0.1 * x[3] ** 2)},
    ):
        *_, part = problem.march(space, [0, 0.5, 1], comm=COMM, **given)
        *_, whole = problem.march(space, [0, 0.5, 1], **given)
        sensors *= 0.97
        compare(part, whole)


def _agree(run, *what):
    """The last slab's readings, heat and balance, on all ranks as on one."""
    x = np.array([[4e-3], [1e-3], [1e-3]]) * POINTS[:3]
    found = []
    for comm in (COMM, None):
        history = cp.ThermalHistory(x, [700])
        carried = 0
        for slab in run(comm):
            history.add(slab)
            carried += slab.heat_balance().carried
        end = slab.times[-1]
        cooling = history.cooling(700)
        readings = slab.history(x, end, outside=-1), history.peak, history.time_above(700), *cooling
        pool = np.array(slab.pool(0.9 * end, 600, (1, 0, 0))) / [1e-3, 1e-3, 1e-3, 1e-9]
        found.append(np.hstack([*readings, pool, slab.heat(end), carried]))
    assert np.isfinite(cooling.time).any(), what
    assert pool[3] > 0, what
    assert found[0] == pytest.approx(found[1], rel=1e-4, abs=1e-6, nan_ok=True), what


def process(folder):
    """Ranks cut the bar where its joint is, and some have only new cells."""
    stage_solver.DIRECT_SIZE = 1000 * COMM.rank  # as if only the first rank had many nodes
    mm = 1e-3
    halves = {"a": lambda x: x[0] < 2 * mm, "b": lambda x: x[0] > 2 * mm}
    space = block("hexahedra", np.linspace(0, 4 * mm, 9), [0, mm / 2, mm], [0, mm])
    space = space.with_subdomains(halves)
    times = [0, 0.1, 0.2, 0.3, 0.4]

    def born(x):
        return np.select([x[0] < 2 * mm, x[0] < 3 * mm], [-1, 0.1], 0.3)

    def refine(mesh):
        return mesh.refined([2])

    def solved(problem, refine, comm):
        mesh = cp.MeshHybrid4D.init_extruded(space, times)
        mesh = refine(mesh) if refine else mesh
        return [problem.solve(mesh if comm is None else mesh.distribute(comm))]

    def marched(problem, refine, comm):
        return problem.march(space, times, refine, comm=comm)

    plain = cp.Heat(
        1, 25.0, 4.5e6, initial=lambda x: 800 - 1e5 * x[0], robin={"y0": (900, 300)}, tol=1e-10
    )
    contact, deposition = {"contact": {("a", "b"): 1e4}}, {"deposition": (born, 900.0)}
    for changes in ({}, contact, deposition, contact | deposition):
        for how, finer in product((solved, marched), (None, refine)):
            run = partial(how, replace(plain, **changes), finer)
            _agree(run, list(changes), how.__name__, finer)
    history = cp.ThermalHistory(space, [700])
    (solution,) = solved(replace(plain, **contact), None, COMM)
    history.add(solution)
    loaded = cp.ThermalHistory.load(history.save(f"{folder}/history.npz"))
    assert loaded.peak == pytest.approx(history.peak)
    x = [[1.99e-3, 2.01e-3], [0, 0], [0, 0]]
    loaded = cp.load_solution(solution.save(f"{folder}/joint.npz"))
    assert loaded.history(x) == pytest.approx(solution.history(x))


def powder(folder):
    """The beam passes from rank to rank, while the mesh slides and is shared out anew."""
    x = IN_BED[:, ::4, ::4, ::4]
    for in_time in (False, True):
        found = []
        for comm in (COMM, None):
            history = cp.ThermalHistory(x, [1.0], events=True)
            for slab in TRACK.march(PLATE, [0, 0.25, 0.5, 1], follow(1, in_time), comm=comm):
                history.add(slab)
            found.append([history.consolidated, slab.history(x, 1)])
            if comm is not None:
                slab.save(f"{folder}/powder.pvd")
                loaded = cp.load_solution(slab.save(f"{folder}/powder.npz"))
                assert loaded.consolidated(x) == pytest.approx(slab.consolidated(x))
        assert history.consolidated.any()
        assert np.array(found[0]) == pytest.approx(np.array(found[1]), abs=1e-4)
    marches = (TRACK.march(PLATE, [0, 0.3], accuracy=0.1, comm=comm) for comm in (COMM, None))
    shared, serial = (list(slabs)[-1].history(x, 0.3) for slabs in marches)
    assert shared == pytest.approx(serial, abs=0.1 * serial.max())


def moving(folder):
    """Product slabs that slide, and that move."""
    beam = cp.GaussianBeam(lambda t: (0.3 + t, 0.5 + t**2, 0), 1.0, 0.08)
    heat = cp.Heat(2, 0.02, neumann={"z0": beam}, robin={"z1": (1.0, 0.0)}, tol=1e-11)
    halves = {"a": lambda x: x[2] < 0.1, "b": lambda x: x[2] > 0.1}

    def sliding(mesh):
        return mesh.refined_near(beam.path, 0.05, 2, slide=True, in_time=False)

    def move(x):
        return x[0] * (1 + np.sin(x[3])), x[1] + x[3] * x[0] ** 2 / 4, x[2]

    x = np.array([[0.4, 0.5, 0.6], [0.5, 0.5, 0.6], [0, 0.02, 0.15]])
    joint = replace(heat, contact={("a", "b"): 2.0})
    cases = product(("hexahedra", "tetrahedra"), ({"refine": sliding}, {"move": move}))
    for (kind, options), problem in zip(cases, (heat, joint, joint, heat), strict=True):
        found, space = [], _plate(kind).with_subdomains(halves)
        for comm in (None, COMM):
            history, carried = cp.ThermalHistory(x, [5]), 0
            for slab in problem.march(space, TIMES, comm=comm, **options):
                history.add(slab)
                carried += slab.heat_balance().carried
            readings = slab.history(x, np.linspace(*slab.times, 5)).ravel()
            pool = slab.pool(0.3, 5, (1, 0, 0))
            found.append(np.hstack([readings, history.peak, pool, slab.heat(0.3), carried]))
        assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-6)
        loaded = cp.load_solution(slab.save(f"{folder}/slab.npz"))
        assert loaded.history(x, np.linspace(*slab.times, 5)).ravel() == pytest.approx(readings)
        COMM.barrier()


def in_space(folder):
    """Meshes that are refined in space alone, with a joint, births, and values at vertices."""
    halves = {"a": lambda x: x[0] < 0.4, "b": lambda x: x[0] > 0.4}

    def refine(mesh):
        return mesh.refined_near(_line, 0.05, 1, in_time=False)

    def solved(problem, space, comm):
        mesh = refine(cp.MeshHybrid4D.init_extruded(space, TIMES))
        return problem.solve(mesh if comm is None else mesh.distribute(comm))

    def marched(problem, space, comm):
        return list(problem.march(space, TIMES, refine, comm=comm))[-1]

    births = {"deposition": (lambda x: np.where(x[0] < 0.6, -1, TIMES[1]), 0.5)}
    for kind, run in product(("hexahedra", "tetrahedra"), (solved, marched)):
        space = _plate(kind).with_subdomains(halves)
        heat = cp.Heat(2, 0.1, initial=space.p[0], neumann={"z0": 1.0}, tol=1e-11)
        joint = replace(heat, contact={("a", "b"): 2.0})
        wave = cp.Wave(initial=np.cos(3 * space.p[0]), tol=1e-11)
        for problem in (heat, joint, replace(joint, **births), wave):
            part, whole = run(problem, space, COMM), run(problem, space, None)
            expected = whole.history(SENSORS, 0.3)
            assert part.history(SENSORS, 0.3) == pytest.approx(expected, abs=1e-6)
            loaded = cp.load_solution(part.save(f"{folder}/slab.npz"))
            assert loaded.history(SENSORS, 0.3) == pytest.approx(expected, abs=1e-6)
            COMM.barrier()
    with pytest.raises(NotImplementedError, match="before distribute"):
        grid(2).distribute().refined(1, in_time=False)


def accuracy_and_beams():
    """Ranks choose the slabs that one does, and light the same walls with the same heat.

    That needs exact solves, since a rough one depends on its preconditioner. Even so each length
    follows from the one before, and what the solver leaves grows along the way.
    """
    accuracy._SOLVED = 0.0
    path = cp.ScanPath(
        [0, 0.1, 0.12, 0.2], [[0.3, 0.6, 0.6, 0.4], [0.4, 0.4, 0.6, 0.6], [0] * 4], [1, 0, 1]
    )
    tilted = cp.GaussianBeam(path, cp.Pulses(1e-7, 5e-8, 10.0), 0.15, direction=(0.3, 0, 1))
    torch = cp.GoldakSource(path, 2.0, 0.2, 0.3, 0.2, 0.2, normalised=True)
    problems = [
        cp.Heat(diffusivity=0.1, neumann={"rest": tilted}, source=[torch, 1.0]),
        cp.Heat(
            neumann={"x0": cp.Pulses(0.3, 0.1)}, robin={"x1": (1.0, lambda x: 1.0 * (x[3] > 0.5))}
        ),
        cp.Wave(2, initial=lambda x: np.cos(3 * x[0])),
    ]
    for problem in problems:
        march = partial(problem.march, _plate("hexahedra"), [0, 1], accuracy=0.2)
        heats = []
        for whole, part in zip(march(), march(comm=COMM), strict=True):
            assert part.times == pytest.approx(whole.times, rel=1e-2)
            expected = whole.history(SENSORS)
            assert part.history(SENSORS) == pytest.approx(expected, abs=2e-3 * abs(expected).max())
            if isinstance(problem, cp.Heat):
                heats.append([list(s.heat_balance().beams.values()) for s in (part, whole)])
        if heats:
            ours, right = np.sum(heats, axis=0)
            assert ours == pytest.approx(right, rel=1e-6)


def options(*_):
    solution = cp.solve_heat(half(0).distribute().refined(1), source=1.0, dirichlet={"lateral": 0})
    assert solution([0.5, 0.5, 0.5, 1]) == pytest.approx(0.06, abs=0.01)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
