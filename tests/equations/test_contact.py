"""Joints that resist heat."""

from dataclasses import replace

import numpy as np
import pytest
from skfem import MeshHex

from skfem_cubpyr import (
    Heat,
    MeshHybrid4D,
    Pulses,
    TemperatureDependent,
    load_solution,
    refine_adaptively,
)

from ..io.test_slices import read_series
from ..kit import zoo
from .cases import block, each_mesh, each_space, extruded, on_axis

FLUX, H = 2e5, 4e3
KAPPA = {"copper": 400.0, "steel": 20.0}
LAYERS = {"copper": lambda x: x[0] < 0.01, "steel": lambda x: x[0] > 0.01}
SENSORS = on_axis([0, 0.004, 0.01 - 1e-9, 0.01 + 1e-9, 0.017])


def two_layers(kind="hexahedra"):
    return block(kind, np.linspace(0, 0.02, 5), [0, 0.005], [0, 0.005]).with_subdomains(LAYERS)


def steady(x):
    in_steel = 300 + FLUX * (0.02 - np.maximum(x[0], 0.01)) / 20
    return in_steel + (x[0] < 0.01) * FLUX * (1 / H + (0.01 - x[0]) / 400)


BAR = Heat(
    diffusivity=KAPPA,
    capacity=3.5e6,
    initial=300.0,
    neumann={"x0": FLUX},
    dirichlet={"x1": 300.0},
    contact={("copper", "steel"): H},
    tol=1e-12,
)
LONG = [0, 1e8, 2e8, 3e8]


@each_mesh
@pytest.mark.parametrize("degree", [1, 2])
def test_a_bar_of_two_layers_is_exact(kind, degree):
    if kind == "refined":  # such a slab remembers its start, so it gets the steady one
        start = {"copper": lambda x: 455 - 500 * x[0], "steel": lambda x: 500 - 1e4 * x[0]}
        problem = replace(BAR, degree=degree, initial=start)
        solution = problem.solve(extruded(kind, two_layers(), [0, 1, 2]))
    else:
        solution = replace(BAR, degree=degree).solve(extruded(kind, two_layers(kind), LONG))
    end = solution.times[-1]
    assert solution.history(SENSORS, end) == pytest.approx(steady(SENSORS), abs=1e-7)
    assert solution.flux(np.vstack([SENSORS, [end] * 5]))[0] == pytest.approx(FLUX)
    assert solution.heat(end) == pytest.approx(3.5e6 * 25e-8 * (452.5 + 350))
    assert abs(solution.heat_balance().defect) < 1e-9 * FLUX * 25e-6 * end


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["hexahedra", "refined"])
def test_a_tolerance_below_rounding_is_met_as_far_as_that_allows(degree, kind):
    solution = replace(BAR, degree=degree, tol=2e-15).solve(extruded(kind, two_layers(), LONG))
    assert solution.history(SENSORS, LONG[-1]) == pytest.approx(steady(SENSORS), abs=1e-8)


def lumps(**changes):
    """Two bodies that conduct so well that each has one temperature, and insulated otherwise."""
    given = {"diffusivity": 1e7, "capacity": 4e6, "initial": {"copper": 400.0, "steel": 300.0}}
    return Heat(2, **given | {"contact": {("steel", "copper"): 2e4}} | changes)


def in_turns(mesh):
    return mesh.refined([int(4 * mesh.p[3].min()) % 4])


def towards_the_joint(mesh):
    return mesh.refined_near(lambda t: (0.008 + 0.004 * t, 0.002, 0), 1e-4, 1, slide=True)


@pytest.mark.parametrize("refine", [None, in_turns, towards_the_joint])
@pytest.mark.parametrize(
    ("changes", "exposure"),
    [
        ({}, 1),
        ({"contact": {("copper", "rest"): lambda x: 2e4 * (x[3] > 0.4)}}, 0.6),
        ({"capacity": TemperatureDependent([0, 1000], [4e6, 4e6])}, 1),
    ],
    ids=["steady", "closing", "nonlinear"],
)
def test_two_lumps_approach_each_other_at_the_rate_of_their_joint(refine, changes, exposure):
    for slab in lumps(**changes).march(two_layers(), np.linspace(0, 1, 5), refine):
        assert slab.heat() == pytest.approx(4e6 * 5e-7 * 350, rel=1e-7)
    half = 50 * np.exp(-exposure)
    assert slab.history(on_axis([0.005, 0.015]), 1) == pytest.approx(
        [350 + half, 350 - half], abs=0.02
    )


def test_series_files_and_restarts_keep_the_jump(tmp_path):
    solution = BAR.solve(MeshHybrid4D.init_extruded(two_layers(), LONG))
    ((_, x, _, fields),) = read_series(solution.save(tmp_path / "bar.pvd", [LONG[-1]]))
    on_joint = fields["temperature"].ravel()[abs(x[0] - 0.01) < 1e-12]
    assert np.sort(on_joint) == pytest.approx([400] * 4 + [450] * 4)
    loaded = load_solution(solution.save(tmp_path / "bar.npz"))
    again = replace(BAR, initial=loaded.at(LONG[-1]))
    finer = MeshHybrid4D.init_extruded(two_layers("tetrahedra"), [0, 1e-3]).refined([3])
    assert again.solve(finer).history(SENSORS, 1e-3) == pytest.approx(steady(SENSORS))
    assert solution.pool(LONG[-1], 425, (1, 0, 0)) == pytest.approx([0.01, 0.005, 0.005, 25e-8])


@pytest.mark.parametrize("refined", [False, True])
def test_a_joint_in_a_mixed_mesh_with_a_third_body_apart(refined):
    parts = {"a": lambda x: x[0] < 1, "b": lambda x: abs(x[0] - 1.5) < 0.5, "c": lambda x: x[0] > 2}
    mesh = MeshHybrid4D.init_extruded(zoo(), [0, 1]).with_subdomains(parts).with_defaults()
    start = {"a": lambda x: 9 - x[0], "b": lambda x: 7 - x[0], "c": lambda x: 3 - x[0]}
    contact = {("a", "b"): 0.5, ("c", "b"): 0.25}
    problem = Heat(initial=start, neumann={"left": 1}, dirichlet={"right": 0}, contact=contact)
    solution = problem.solve(mesh.refined([0]) if refined else mesh)
    assert solution.history(on_axis([0.5, 1.5, 2.5]), 1) == pytest.approx([8.5, 5.5, 0.5])


@pytest.mark.parametrize("refined", [False, True])
def test_a_curved_joint_between_two_rings(refined):
    axes = [1, 1.25, 1.5, 1.75, 2], np.linspace(0, np.pi / 4, 4), [0, 1]
    rings = {"inner": lambda x: x[0] < 1.5, "outer": lambda x: x[0] > 1.5}
    mesh = MeshHybrid4D.init_extruded(block("hexahedra", *axes).with_subdomains(rings), [0, 5])
    mesh = mesh.morphed(lambda x: x[0] * np.cos(x[1]), lambda x: x[0] * np.sin(x[1]), degree=2)

    def ring(jump):
        return lambda x: np.log(2 / np.hypot(x[0], x[1])) + jump

    start = {"inner": ring(1 / 3), "outer": ring(0)}
    problem = Heat(
        2, initial=start, neumann={"x0": 1}, dirichlet={"x1": 0}, contact={("inner", "outer"): 2}
    )
    solution = problem.solve(mesh.refined([1]) if refined else mesh)
    r = np.array([1.1, 1.49, 1.51, 1.9])
    readings = solution.history([r * np.cos(0.3), r * np.sin(0.3), 0 * r + 0.5], 5)
    assert readings == pytest.approx(np.log(2 / r) + (r < 1.5) / 3, abs=1e-3)


def test_the_periodic_state_has_the_mean_of_the_steady_one():
    mesh = MeshHybrid4D.init_extruded(two_layers(), np.linspace(0, 1e-3, 5)).with_periodic(3)
    problem = replace(BAR, initial=0, neumann={"x0": Pulses(1e-3, 5e-4, 2 * FLUX)}, tol=1e-8)
    assert problem.solve(mesh).history(SENSORS, 0) == pytest.approx(steady(SENSORS), abs=0.05)


# Thickness, conductivity and capacity, from the heated face on.
STACK = {
    "silicon": (200e-6, 150, 1.65e6),
    "solder": (50e-6, 50, 1.7e6),
    "copper": (300e-6, 400, 3.45e6),
    "polymer": (100e-6, 0.3, 2e6),
    "aluminium": (3e-3, 200, 2.4e6),
}


@pytest.mark.slow
def test_the_stack_under_ten_thousand_pulses():
    """The rises are those of a modal series."""
    depths = np.cumsum([0] + [layer[0] for layer in STACK.values()])
    x = 1e-3 * np.array([0, 1.2, 2, 2.5, 3, 4, 6, 10])
    layers = {
        name: lambda x, i=i: np.searchsorted(depths, x[2]) == i for i, name in enumerate(STACK, 1)
    }
    space = block("hexahedra", x, x, depths).with_subdomains(layers)
    space = space.with_boundaries({"die": lambda x: (x[2] == 0) & (x[:2].max(axis=0) < 2.5e-3)})
    problem = Heat(
        2,
        diffusivity={name: layer[1] for name, layer in STACK.items()},
        capacity={name: layer[2] for name, layer in STACK.items()},
        neumann={"die": Pulses(1e-2, 1e-3, 8e6)},
        robin={"z1": (1000, 0)},
        contact={("copper", "polymer"): 5e4},
    )
    # Long steps take the pulses' mean, up to the middle of a pause. The last eight are resolved.
    period = 1e-3 * np.array([0.25, 0.5, 1, 1.5, 2.5, 5, 10])
    last = 99.92 + 0.01 * np.arange(8)[:, None] + period
    times = [*np.linspace(0, 99.9155, 31), 99.92, *last.ravel()]
    rises = problem.solve(MeshHybrid4D.init_extruded(space, times)).history(
        on_axis(0), [99.991, 100]
    )
    assert rises.ravel() == pytest.approx([105.26, 87.72], abs=0.2)


@pytest.mark.parametrize("kind", ["hexahedra", "refined"])
@pytest.mark.parametrize("argument", ["robin", "radiation"])
def test_an_exchange_on_an_inner_face_points_to_contact(kind, argument):
    inner = {"joint": lambda x: np.isclose(x[0], 0.01)}
    mesh = extruded(kind, two_layers().with_boundaries(inner, boundaries_only=False), [0, 1])
    with pytest.warns(UserWarning, match=rf"{argument}\['joint'\] lies inside the body.*contact="):
        Heat(initial=300, **{argument: {"joint": (0.5, 300)}}).solve(mesh)
    with pytest.raises(ValueError, match="two temperatures"):
        replace(BAR, neumann={"joint": 1.0}).solve(mesh)


@pytest.mark.parametrize("kind", ["hexahedra", "refined"])
def test_bad_joints_are_refused_by_name(kind):
    ends = {"first": lambda x: x[0] < 0.005, "last": lambda x: x[0] > 0.015}
    mesh = extruded(kind, two_layers().with_subdomains(ends), [0, 1])
    for contact, message in (
        ({("first", "last"): 1}, r"contact\[\('first', 'last'\)\] do not touch"),
        ({("copper", "steel"): -1}, r"contact\[\('copper', 'steel'\)\] must be non-negative"),
        ({("copper", "steel"): lambda x: x[1] - 1}, "non-negative"),
        ({("copper", "brass"): 1}, "Unknown subdomain in contact: 'brass'"),
        ({("copper", "first"): 1}, "overlap"),
        ({("copper", "copper"): 1}, "pair of two subdomains"),
        ({"copper": 1}, "pair of two subdomains"),
        ({("copper", "steel"): 1, ("steel", "copper"): 2}, "both orders"),
    ):
        with pytest.raises(ValueError, match=message):
            Heat(contact=contact).solve(mesh)


def test_what_a_joint_cannot_do_is_refused():
    mesh = MeshHybrid4D.init_extruded(two_layers(), [0, 1, 2])
    problem = lumps()
    later = {"copper": lambda x: x[3] < 1, "steel": lambda x: x[3] > 1}
    for call, message in (
        (lambda: replace(problem, velocity=(1, 0, 0)).solve(mesh), "crosses the joint"),
        (lambda: problem.solve(mesh.morphed(lambda x: x[0] + 1e-3 * x[3])), "crosses the joint"),
        (lambda: problem.solve(mesh.with_subdomains(later)), "crosses the joint"),
        (lambda: problem.solve(mesh.with_periodic(1)), "periodic"),
        (lambda: list(refine_adaptively(problem.solve, mesh, 5000)), "torn already"),
    ):
        with pytest.raises(NotImplementedError, match=message):
            call()


def test_a_march_refines_to_a_tolerance_beside_a_joint():
    problem = replace(BAR, tol=1e-8, dirichlet=None, neumann={"x1": FLUX})
    *_, slab = problem.march(two_layers(), [0, 5], tol=0.2)
    *_, fine = replace(problem, degree=3).march(two_layers(), np.linspace(0, 5, 9))
    assert slab.mesh.nelements > 4
    assert slab.history(SENSORS, 5) == pytest.approx(fine.history(SENSORS, 5), abs=0.5)


def test_a_march_to_an_accuracy_keeps_the_jump():
    *_, slab = lumps().march(two_layers(), [0, 3], accuracy=1e-3)
    assert slab([0.005, 0, 0, 3]) == pytest.approx(350 + 50 * np.exp(-3), abs=0.1)


def test_a_body_that_moves_takes_its_joint_along():
    problem = lumps(velocity=(1e-3, 0, 0))
    *_, slab = problem.march(
        two_layers(), [0, 0.5, 1], move=lambda x: (x[0] + 1e-3 * x[3], *x[1:3])
    )
    assert slab([0.005, 0, 0, 1]) == pytest.approx(350 + 50 / np.e, abs=0.05)


def test_a_body_may_be_parted_from_all_others():
    parts = {"a": lambda x: (x[0] < 0.5) & (x[1] < 0.5), "b": lambda x: (x[0] > 0.5) & (x[1] < 0.5)}
    mesh = MeshHybrid4D.init_extruded(MeshHex().refined(1).with_subdomains(parts), [0, 1])
    parted = Heat(initial={"a": 1, "rest": 0}, contact={("a", "b"): 0, ("a", "rest"): 0})
    assert parted.solve(mesh).history([[0.49, 0.51], [0.49] * 2, [0] * 2], 1) == pytest.approx(
        [1, 0]
    )


def blocks_on_a_plate(kind, count):
    x, z = np.linspace(0, 0.02, 2 * count + 1), np.linspace(-0.01, 0.01, 2 * count + 1)
    bodies = {"a": lambda x: (x[0] < 0.01) & (x[2] > 0), "b": lambda x: (x[0] > 0.01) & (x[2] > 0)}
    ends = {"in": lambda x: (x[0] == 0) & (x[2] > 0), "out": lambda x: (x[0] == 0.02) & (x[2] > 0)}
    return block(kind, x, [0, 0.01], z).with_subdomains(bodies).with_boundaries(ends)


@each_space
@pytest.mark.parametrize(("degree", "refined"), [(1, False), (2, False), (1, True)])
def test_a_third_body_does_not_short_circuit_a_joint(kind, degree, refined):
    """Two copper blocks in series stand on a plate that conducts next to nothing."""
    kappa = {"a": 400, "b": 400, "rest": 0.002}
    problem = Heat(
        degree, kappa, neumann={"in": 1e5}, dirichlet={"out": 0}, contact={("a", "b"): 2e3}
    )
    refine = (
        (lambda mesh: mesh.refined(lambda x: abs(x[0] - 0.01) + abs(x[2]) < 0.006))
        if refined
        else None
    )
    *_, slab = problem.march(blocks_on_a_plate(kind, 2), [0, 1, 2], refine)
    assert slab.history([0, 0.005, 0.005], 2) == pytest.approx(1e5 * (0.02 / 400 + 1 / 2e3), 2e-3)
    assert abs(slab.heat_balance().defect) < 1e-8


@each_space
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("axis", ["x", "z"])
def test_a_third_body_stays_whole_under_a_joint(kind, degree, axis):
    """Heat passes through it beneath the joint, and from it into both blocks."""
    kappa = {"a": 1e-6, "b": 1e-6, "rest": 1.0} if axis == "x" else 1.0
    problem = Heat(
        degree, kappa, 1e-3, dirichlet={f"{axis}0": 0, f"{axis}1": 1}, contact={("a", "b"): 0}
    )
    *_, slab = problem.march(blocks_on_a_plate(kind, 2), [0, 1, 2])
    area = 1e-4 if axis == "x" else 2e-4
    assert slab.heat_balance().walls[f"{axis}1"] == pytest.approx(area / 0.02, rel=5e-3)
