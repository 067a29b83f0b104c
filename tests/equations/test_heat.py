"""solve_heat, against manufactured solutions and time stepping."""

import numpy as np
import pytest
import skfem
from skfem.models.poisson import laplace, mass, unit_load

import skfem_cubpyr as cp
from skfem_cubpyr import MeshHybrid4D, solve_heat

from ..kit import (
    four_types,
    grid,
    half,
    jiggled,
    l2_error,
    sample_file,
    tetrahedra,
    three_types,
    zoo,
)

RATES = np.array([1.5, 1.0, 2.0, 1.7])


def exact(x):
    return np.sin(np.tensordot(RATES, x, 1))


def slope(x):
    return np.multiply.outer(RATES, np.cos(np.tensordot(RATES, x, 1)))


def source(x):
    return slope(x)[3] + RATES[:3] @ RATES[:3] * exact(x)


def flux(x):
    normal = np.isclose(x[:3], 1).astype(float) - np.isclose(x[:3], 0)
    return (slope(x)[:3] * normal).sum(axis=0)


CONDITIONS = {
    "dirichlet": {"lateral": exact},
    "neumann": {"lateral": flux},
    "robin": {"lateral": (3.0, lambda x: exact(x) + flux(x) / 3)},
}


def order(meshes, p, kind="dirichlet"):
    solutions = (
        solve_heat(m, p, source=source, initial=exact, **{kind: CONDITIONS[kind]}) for m in meshes
    )
    coarse, fine = (l2_error(s.basis, s.u, exact) for s in solutions)
    return np.log(coarse / fine) / np.log(meshes[0].param() / meshes[1].param())


@pytest.mark.parametrize("kind", CONDITIONS)
@pytest.mark.parametrize("p", [1, 2])
def test_order_on_hybrid_meshes(p, kind):
    assert order(
        [grid(n, n // 2, 0.5).to_pyramids(lambda x: x[0] > 0.5).refined(1) for n in (4, 6)]
        if p == 1
        else [half(0), half(1)],
        p,
        kind,
    ) == pytest.approx(p + 1, abs=0.25)


@pytest.mark.slow
def test_order_on_tetrahedra_and_on_a_moving_domain():
    assert order([tetrahedra(6), tetrahedra(9)], 1) == pytest.approx(2, abs=0.25)
    moving = [
        half(n).morphed(lambda x: x[0] * (1 + 0.3 * np.sin(3 * x[3])), lambda x: x[1] + x[3] / 2)
        for n in (1, 2)
    ]
    assert order(moving, 1) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("size", [1e-3, 1])
def test_the_stabilisation_is_consistent(p, size):
    """A polynomial of the degree is found exactly, with varying coefficients on distorted cells."""
    a = np.array([0.3, -0.2, 0.4, 0.5])

    def s(x):
        return 1 + np.tensordot(a, x, 1)

    def kappa(x):
        return size * (1 + x[0] + 2 * x[3])

    def f(x):
        first, second = p * s(x) ** (p - 1), p * (p - 1) * s(x) ** (p - 2)
        return (
            (2 + x[1]) * (a[3] + a[0] * x[2] - a[2]) * first
            - size * a[0] * first
            - kappa(x) * (a[:3] @ a[:3]) * second
        )

    solution = solve_heat(
        jiggled(four_types(), 0.015, inside_only=True),
        p,
        kappa,
        lambda x: 2 + x[1],
        lambda x: (x[2], 0, -1),
        f,
        lambda x: s(x) ** p,
        {"lateral": lambda x: s(x) ** p},
        intorder=2 * p + 2,
        tol=1e-12,
    )
    assert solution.u == pytest.approx(s(solution.basis.doflocs) ** p, abs=1e-9)


def test_fluxes_on_a_moving_wall_are_per_area_of_the_wall():
    mesh = grid(2).morphed(lambda x: x[0] + 2 * x[3])
    mesh = mesh.with_boundaries(
        {
            "front": lambda x: np.isclose(x[0] - 2 * x[3], 1),
            "rear": lambda x: np.isclose(x[0], 2 * x[3]),
        }
    )
    solution = solve_heat(
        mesh,
        diffusivity=3,
        initial=lambda x: x[0],
        neumann={"rear": -3},
        robin={"front": (2, lambda x: x[0] + 1.5)},
    )
    assert solution.u == pytest.approx(solution.basis.doflocs[0], abs=1e-7)


@pytest.mark.parametrize("p", [1, 2])
def test_units_do_not_matter(p):
    def solve(metre, second):
        mesh = half(2 - p).with_defaults().scaled((metre, metre, metre, second))
        return solve_heat(
            mesh,
            p,
            0.02 * metre**2 / second,
            2.0,
            (metre / second, 0, 0),
            lambda x: x[0] / metre / second,
            1.0,
            {"left": 1.0},
            {"top": metre / second},
            {"back": (3 * metre / second, 0.5)},
        )

    si, other = solve(1, 1), solve(1000, 1 / 3600)
    assert other.u == pytest.approx(si.u, abs=1e-7)
    assert other.iterations == si.iterations


@pytest.mark.parametrize("space", ["box.msh", "own"])
def test_against_crank_nicolson(space):
    space = (
        skfem.MeshTet.load(sample_file(space))
        if space != "own"
        else skfem.MeshTet().refined(2).with_defaults()
    )
    points = np.random.default_rng(0).uniform(0.05, 0.95, (3, 30))

    def stepped(mesh, steps):
        basis = skfem.Basis(mesh, skfem.ElementTetP1())
        M, K, u = mass.assemble(basis), laplace.assemble(basis) * 0.25 / steps, basis.zeros()
        walls = basis.get_dofs(lambda x: np.isclose(x[1], 1))
        for _ in range(steps):
            u = skfem.solve(
                *skfem.condense(M + K, (M - K) @ u + unit_load.assemble(basis) / 2 / steps, D=walls)
            )
        return basis.probes(points) @ u

    def at_once(mesh):
        return solve_heat(mesh, source=1.0, dirichlet={"top": 0})(
            np.vstack([points, np.full(30, 0.5)])
        )

    mesh = MeshHybrid4D.init_extruded(space, np.linspace(0, 0.5, 9))
    theirs, ours = (
        (stepped(space, 8), stepped(space.refined(), 16)),
        (at_once(mesh), at_once(mesh.refined())),
    )
    errors = abs(np.diff(theirs, axis=0)).max() + abs(np.diff(ours, axis=0)).max()
    assert abs(ours[1] - theirs[1]).max() < errors < 0.05 * ours[1].max()


@pytest.mark.parametrize("jump", [1e4, 1e-4])
def test_a_jump_of_the_coefficient(jump):
    def layered(x):
        s = np.where(x[0] < 0.5, 1, 1 / jump) * (x[0] - 0.5)
        return s * np.exp(x[1] / 2 - x[3])

    def kappa(x):
        return np.where(x[0] < 0.5, 1, jump)

    errors = []
    for n in (1, 2):
        mesh = half(n).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
        solution = solve_heat(
            mesh,
            diffusivity={"a": 1, "b": jump},
            capacity={"a": 1, "b": lambda x: jump},
            initial=layered,
            source=lambda x: -1.25 * kappa(x) * layered(x),
            dirichlet={"lateral": layered},
        )
        errors.append(l2_error(solution.basis, solution.u, layered))
        assert solution.iterations <= 15
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


def test_insulated_materials_warm_by_source_over_capacity():
    mesh = MeshHybrid4D.init_extruded(zoo(), [0, 1, 2])
    solution = solve_heat(mesh, capacity={"steel": 1, "2": 2}, source={"steel": 3.0, "2": 6.0})
    assert solution.u == pytest.approx(3 * mesh.p[3], abs=1e-10)
    assert "degree 1" in repr(solution) and "residual" in repr(solution)


@pytest.mark.parametrize(("p", "levels"), [(1, 2), (2, 1), (3, 0)])
@pytest.mark.parametrize("diffusivity", [0, 1e-6, 3e-3, 1e-2, 1, 100])
def test_iterations_stay_few(p, levels, diffusivity):
    solution = solve_heat(half(levels), p, diffusivity, source=1.0, dirichlet={"lateral": 0.0})
    assert solution.iterations <= 15
    assert solution.residual <= 1e-8


def test_a_solve_that_does_not_converge_raises(capsys):
    with pytest.raises(cp.ConvergenceError, match="after 2 iterations") as caught:
        solve_heat(half(2), source=1.0, maxiter=2)
    assert 1e-8 < caught.value.residual < 1
    assert caught.value.iterate.shape == (8609,)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusivity": -1}, "diffusivity must be non-negative"),
        ({"diffusivity": lambda x: x[0] - 1}, "diffusivity must be non-negative"),
        ({"diffusivity": np.ones(224)}, "diffusivity must be a number or a function"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"capacity": {"left": np.nan, "right": 1}}, r"capacity\['left'\] is NaN"),
        ({"capacity": {"left": 1}}, "capacity has no value on 224 cells"),
        ({"capacity": {"left": 1, "all": 2}}, "capacity has two values"),
        ({"diffusivity": {"iron": 1}}, "subdomain in diffusivity: 'iron'.*'left'"),
        ({"source": lambda x: x}, "source gave shape"),
        ({"source": "hot"}, "source must be"),
        ({"initial": 1j}, "initial is complex"),
        ({"velocity": (1, 0)}, "velocity must have 3"),
        ({"dirichlet": {"roof": 0}}, "boundary in dirichlet: 'roof'.*'lateral'"),
        ({"dirichlet": 0}, "dirichlet must be a dict"),
        ({"dirichlet": {"final": 0}}, r"dirichlet\['final'\]"),
        ({"neumann": {"initial": 0}}, r"neumann\['initial'\]"),
        ({"dirichlet": {"top": 0}, "neumann": {"top": 1}}, "two conditions"),
        ({"dirichlet": {"top": 0}, "robin": {"lateral": (1, 1)}}, "two conditions"),
        ({"robin": {"top": 1}}, r"robin\['top'\] must be a pair"),
        ({"robin": {"top": (-1, 0)}}, r"robin\['top'\]\[0\] must be non-negative"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"intorder": 1}, "intorder must be at least 2"),
    ],
)
def test_bad_input(arguments, message):
    names = {"left": lambda x: x[0] < 1, "right": lambda x: x[0] > 1, "all": True}
    with pytest.raises((ValueError, TypeError), match=message):
        solve_heat(three_types().with_defaults().with_subdomains(names), **arguments)


def test_bad_meshes():
    with pytest.raises(TypeError, match="init_extruded"):
        solve_heat(skfem.MeshTet())
    with pytest.raises(ValueError, match="end of time"):
        solve_heat(grid(1).scaled((1, 1, 1, -1)))
