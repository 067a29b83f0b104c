"""Lines and planes, solved in their own dimension."""

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0, jn_zeros
from skfem import (
    BilinearForm,
    ElementDG,
    ElementVector,
    LinearForm,
    MeshHex,
    MeshLine,
    MeshQuad,
    MeshTri,
    MeshTri2,
)
from skfem.helpers import ddot, dot

import skfem_cubpyr as cp
from skfem_cubpyr import Evolution, GaussianBeam, Heat, MeshHybrid4D, Wave
from skfem_cubpyr.helpers import div_x, dt, grad_x, laplace_x
from skfem_cubpyr.visuals import plot_solution

P1, P2 = cp.ElementHybrid4D(1), cp.ElementHybrid4D(2)
HEAT = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
each_space = pytest.mark.parametrize("kind", [MeshLine, MeshTri, MeshQuad])


def last(slabs):
    *_, slab = slabs
    return slab


def places(dim, count=200):
    return np.random.default_rng(0).random((dim, count))


def at(x, t):
    """With four rows."""
    return np.vstack([x, np.zeros((3 - len(x), x.shape[1])), np.full(x.shape[1], t)])


def mixed():
    points = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.6, 1], [1, 1.0]])
    cells = [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]])]
    return meshio.Mesh(points, cells, point_sets={"left": [0, 3], "right": [2, 5]})


def mode(dim):
    def exact(x):
        return np.prod(np.sin(np.pi * x[:dim]), axis=0) * np.exp(-dim * np.pi**2 * x[3])

    return exact


@each_space
def test_a_sine_mode_decays_between_its_own_walls(kind):
    dim = kind().dim()
    problem = Heat(2, initial=mode(dim), dirichlet={"lateral": 0.0})
    slab = last(problem.march(kind().refined(3), np.linspace(0, 0.1, 9)))
    right, middle = np.exp(-dim * np.pi**2 / 10), [0.5] * dim
    readings = [
        slab.history(middle, 0.1),
        slab.history([*middle, 0, 0][:3], 0.1),
        slab([*middle, 0.1]),
        slab([0.5, 0.5, 0.5, 0.1]),
        slab.at(0.1)(middle),
    ]
    assert readings == pytest.approx([right] * 5, rel=5e-4)
    assert slab.ndofs == 3 * 17**dim
    assert slab.flux([0.25, *middle[1:], 0.1]) == pytest.approx(
        [-np.pi * right / 2**0.5, 0, 0], abs=0.02
    )


def growing(x):
    return np.exp(x[0] + 0.5 * x[1] + x[3])


@each_space
@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("moves", [False, True])
def test_each_degree_converges_at_its_order(kind, p, moves):
    dim = kind().dim()
    rate = 0 if dim == 1 else -0.25
    problem = Heat(
        p, source=lambda x: rate * growing(x), initial=growing, dirichlet={"lateral": growing}
    )
    move = (lambda x: x[:dim] * (1 + x[3] / 2) + x[3] / 4) if moves else None
    x = at(places(dim, 1000), 0.5)
    x[:dim] = move(x) if moves else x[:dim]
    errors = []
    for n in (2, 3):
        slab = last(problem.march(kind().refined(n), np.linspace(0, 0.5, 2**n + 1), move=move))
        errors.append(np.linalg.norm(slab(x) - growing(x)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(p + 1, abs=0.25)


@each_space
@pytest.mark.parametrize("p", [2, 3])
def test_accuracy_holds(kind, p):
    dim = kind().dim()

    def spot(x):
        width = 0.01 + 4 * x[3]
        return (0.01 / width) ** (dim / 2) * np.exp(-((x[:dim] - 0.4) ** 2).sum(axis=0) / width)

    problem = Heat(p, initial=spot, dirichlet={"lateral": spot})
    x, seen = np.hstack([places(dim), 0.3 + 0.2 * places(dim)]), []
    for slab in problem.march(kind().refined(2), [0, 0.002, 0.01], accuracy=2e-3):
        if slab.times[-1] in (0.002, 0.01):
            seen.append(abs(slab(at(x, slab.times[-1])) - spot(at(x, slab.times[-1]))).max())
    assert len(seen) == 2
    assert max(seen) < 4e-3


def test_accuracy_holds_for_a_soliton():
    def soliton(x):
        return np.exp(1j * x[0]) / np.cosh(x[0] - x[3])

    @LinearForm
    def form(v, w):
        return (1j * dt(w.u) + abs(w.u) ** 2 * w.u) * v - dot(grad_x(w.u), grad_x(v)) / 2

    line = MeshLine(np.linspace(-12, 14, 14))
    slab = last(Evolution(P2, form, initial=soliton).march(line, [0, 2], accuracy=3e-3))
    x = at(np.linspace(-5, 7, 100)[None], 2)
    assert abs(slab(x) - soliton(x)).max() < 6e-3


def quadratic(x):
    return x[0] ** 2 + x[0] * x[1] + 2 * x[3]


@pytest.mark.parametrize(
    "space", [MeshLine().refined(1), MeshTri(), MeshQuad().refined(1), mixed()]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": lambda mesh: mesh.refined([0], in_time=False)},
        {"move": lambda x: (x[0] + x[3] / 10, x[1], x[2])},
    ],
    ids=["plain", "refined", "moving"],
)
def test_a_form_for_three_dimensions_is_exact_and_is_saved(space, options, tmp_path):
    @LinearForm
    def form(v, w):
        carried = dot(w.b, grad_x(w.u)) - 2 * w.x[0] - w.x[1] + w.x[2] + grad_x(w.b)[0, 2]
        return (dt(w.u) + carried + laplace_x(w.u)) * v + 2 * dot(grad_x(w.u), grad_x(v))

    dim = 1 if isinstance(space, MeshLine) else 2
    problem = Evolution(
        P2,
        form,
        initial=quadratic,
        dirichlet={"lateral": quadratic},
        parameters={"b": lambda x: (np.ones(x.shape[1:]), 0 * x[0], x[0])},
    )
    slab = last(problem.march(space, [0, 0.5, 1], **options))
    x = at(0.2 + 0.7 * places(dim, 20), 0.8)
    for solution in (slab, cp.load_solution(slab.save(tmp_path / "slab.npz"))):
        assert solution(x) == pytest.approx(quadratic(x), abs=1e-6)
        assert solution.mesh.volumes().sum() == pytest.approx(0.5)
        nodes = solution.basis.doflocs
        assert solution.u == pytest.approx(quadratic(at(nodes[:dim], nodes[3])), abs=1e-6)
        walls = solution.mesh.p[:, solution.mesh.facets[:, solution.mesh.boundaries["lateral"]]]
        assert (np.ptp(walls[2], axis=0) > 0).all()


@each_space
@pytest.mark.parametrize("moves", [False, True])
def test_walls_have_normals_and_data(kind, moves):
    """u = x² + 2t, from its fluxes. On a moving wall, a form has the normal in space-time."""
    flux = LinearForm(lambda v, w: (w.flux * w.n[0] + w.n[2]) * v)
    problem = Evolution(
        P2,
        HEAT,
        boundary={"lateral": flux},
        initial=lambda x: x[0] ** 2,
        parameters={"flux": lambda x: 2 * x[0]},
    )
    move = (lambda x: (x[0] * (1 + x[3]), x[1], x[2])) if moves else None
    slab = last(problem.march(kind().refined(1), np.linspace(0, 0.5, 5), move=move))
    assert slab([0.7, 0.5, 0, 0.5]) == pytest.approx(1.49, abs=1e-4)


@each_space
def test_heat_has_its_walls_joints_and_balance(kind):
    """A steady flux of 3 passes two conductors, a joint and a film."""
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    space = kind().refined(2).with_boundaries(ends)
    space = space.with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    problem = Heat(
        diffusivity={"a": 1.0, "b": 2.0},
        contact={("a", "b"): 4.0},
        neumann={"left": lambda x: 3 + x[0]},
        robin={"right": (6.0, 1.0)},
    )
    history = cp.ThermalHistory(space)
    for slab in problem.march(space, np.linspace(0, 200, 9)):
        history.add(slab)
    hottest = 1 + 3 * (0.5 + 0.25 + 1 / 4 + 1 / 6)
    assert slab([0, 0.5, 0, 200]) == pytest.approx(hottest, rel=1e-5)
    assert history.peak[space.p[0] == 0] == pytest.approx(hottest, rel=0.2)
    assert slab.heat(200) == pytest.approx((3.75 + 1.875) / 2, rel=1e-5)


@each_space
@pytest.mark.parametrize("given", ["mesh", "own rows", "three rows"])
def test_a_thermal_history_and_its_files(kind, given, tmp_path):
    """u = 2 + x − t falls through 1.5 at t = x + 0.5."""
    space = kind().refined(1)
    x = np.pad(space.p, [(0, 3 - space.dim()), (0, 0)])
    where = {"mesh": space, "own rows": space.p, "three rows": x}[given]
    history = cp.ThermalHistory(where, [1.5], events=True)

    def exact(x):
        return 2 + x[0] - x[3]

    problem = Heat(source=-1.0, initial=exact, dirichlet={"lateral": exact})
    for slab in problem.march(space, [0, 0.8, 2]):
        history.add(slab)
        history = cp.ThermalHistory.load(history.save(tmp_path / "state.npz"))
    assert history.points == pytest.approx(x)
    table = np.genfromtxt(history.save(tmp_path / "maps.csv"), delimiter=",", names=True)
    assert [table["z"], table["peak"]] == pytest.approx(np.array([x[2], 2 + x[0]]), abs=1e-5)
    maps = meshio.read(history.save(tmp_path / "maps.vtu"))
    assert maps.point_data["cooling_time_1.5"].ravel() == pytest.approx(maps.points[:, 0] + 0.5)
    events = np.loadtxt(history.save_events(tmp_path / "e.csv", 1.5), delimiter=",", skiprows=1)
    right = np.transpose([*x, 0 * x[0], x[0] + 0.5, 1 + 0 * x[0]])
    assert events == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "where"),
    [(MeshHex, places(2)), (MeshQuad, places(1)), (MeshLine, places(2)), (MeshLine, [0, 0.5, 1])],
)
def test_a_thermal_history_refuses_points_of_another_dimension(kind, where):
    slab = last(Heat().march(kind(), [0, 1]))
    with pytest.raises(ValueError, match="must have shape"):
        cp.ThermalHistory(where).add(slab)


@each_space
def test_a_part_grows(kind):
    problem = Heat(deposition=(lambda x: np.where(x[0] < 0.5, -np.inf, 1.0), 4.0))
    assert last(problem.march(kind().refined(2), [0, 2])).heat(2) == pytest.approx(2)


@each_space
@pytest.mark.parametrize("accuracy", [None, 1e-2])
def test_a_wave_swings(kind, accuracy):
    dim = kind().dim()
    problem = Wave(2, initial=mode(dim), dirichlet={"lateral": 0.0})
    times = np.linspace(0, 1 / dim**0.5, 2 if accuracy else 9)
    slab = last(problem.march(kind().refined(3), times, accuracy=accuracy))
    assert slab([0.5] * dim + [times[-1]]) == pytest.approx(-1, abs=2 * (accuracy or 1e-3))
    assert slab.energy(times[-1]) == pytest.approx(dim * np.pi**2 / 2 ** (dim + 1), rel=0.02)


def test_a_flow_in_a_plane():
    @BilinearForm
    def stokes(u, p, v, q, w):
        return dot(dt(u), v) + ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q

    entering = [lambda x: 4 * x[1] * (1 - x[1]), 0, 0], None
    walls = {"left": entering, "top": (0, None), "bottom": (0, None)}
    problem = Evolution(ElementVector(P2, 3) * P1, stokes, initial=entering, dirichlet=walls)
    slab = last(problem.march(MeshTri().refined(2).with_defaults(), [0, 0.5, 1]))
    assert np.hstack(slab.history([0.5, 0.5], 1)) == pytest.approx([1, 0, 0, 4], abs=1e-6)


@pytest.mark.parametrize("accuracy", [None, 1e-3])
def test_a_disc_has_a_curved_edge(accuracy, tmp_path):
    root = jn_zeros(0, 1)[0]
    problem = Heat(2, initial=lambda x: j0(root * np.hypot(x[0], x[1])), dirichlet={"lateral": 0.0})
    space, times = MeshTri2.init_circle(1 if accuracy else 2), np.linspace(0, 0.2, 5)
    slab = last(problem.march(space, times, accuracy=accuracy))
    slab = cp.load_solution(slab.save(tmp_path / "disc.npz"))
    right = np.exp(-0.2 * root**2) * j0(root * np.array([0, 0.5, 1]))
    assert slab.history([[0, 0.3, 0.6], [0, 0.4, 0.8]], 0.2) == pytest.approx(right, abs=2e-3)
    assert slab.mesh.volumes().sum() / np.ptp(slab.times) == pytest.approx(np.pi, rel=1e-3)
    assert slab.to_pyvista(0.2).area == pytest.approx(np.pi, rel=0.03)


@each_space
def test_a_periodic_mesh_carries_a_wave_round(kind):
    form = BilinearForm(lambda u, v, w: (dt(u) + grad_x(u)[0]) * v)
    mesh = MeshHybrid4D.init_extruded(kind().refined(4), np.linspace(0, 1.25, 21))
    mesh = mesh.scaled([2 * np.pi, 1, 1, 2 * np.pi]).with_periodic(0).with_defaults()
    solution = Evolution(cp.ElementHybrid4D(3), form, initial=lambda x: np.sin(x[0])).solve(mesh)
    assert solution([0, 0.5, 0, 2.5 * np.pi]) == pytest.approx(-1, abs=2e-3)
    assert solution.ndofs == 61 * 48 * 49 ** (kind().dim() - 1)


@each_space
def test_a_wall_is_named_by_its_facets_in_space_time(kind):
    mesh = MeshHybrid4D.init_extruded(kind().refined(1), [0, 1]).with_defaults()
    mesh = mesh.with_boundaries({"hot": mesh.boundaries["right"]}).refined([0], in_time=False)
    solution = Heat(neumann={"hot": lambda x: 2 * x[0]}).solve(mesh)
    assert solution.heat(1) == pytest.approx(2)
    mesh = mesh.with_boundaries({"start": mesh.boundaries["initial"][:1]})
    with pytest.raises(NotImplementedError, match="after refining"):
        mesh.refined(in_time=False)


@each_space
def test_a_small_source_on_a_mesh_that_bends_gives_its_heat(kind):
    dim = kind().dim()

    def source(x):
        spot = np.exp(-((x[:dim] - 0.31) ** 2).sum(axis=0) / 1e-4) / (np.pi * 1e-4) ** (dim / 2)
        return spot * (1 + x[3])

    def move(x):
        return x[:dim] * (1 + 0.2 * x[3] ** 2) + 0.02 * np.sin(3 * x[0]) * x[3]

    (slab,) = Heat(2, source=source).march(kind().refined(2), [0, 1], move=move)
    assert slab.heat_balance().made == pytest.approx(1.5, rel=3e-3)


@each_space
@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_series_has_lines_or_triangles(kind, suffix, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    with cp.TimeSeries(tmp_path / f"series{suffix}") as series:
        for slab in Heat(source=1.0).march(kind().refined(2), [0, 1, 2]):
            series.add(slab)
    reader = pyvista.get_reader(series.path)
    reader.set_active_time_value(2.0)
    grid = reader.read()
    grid = grid[0] if isinstance(grid, pyvista.MultiBlock) else grid
    sizes = grid.compute_cell_sizes()["Length" if kind is MeshLine else "Area"]
    assert sizes.sum() == pytest.approx(1)
    assert grid["temperature"] == pytest.approx(2)


@each_space
def test_a_picture_shows_the_values(kind):
    (slab,) = Heat(diffusivity=0.0, initial=lambda x: x[0]).march(kind().refined(1), [0, 1])
    figure = plot_solution(slab.basis, slab.u, [1], resolution=2)
    pixels = figure.axes[0].images[0].get_array()
    plt.close(figure)
    assert pixels.ravel().tolist() == pytest.approx([0.25, 0.75] * 2)


@each_space
def test_a_restart_from_vertices_and_on_another_mesh(kind):
    space = kind().refined(2)
    first = last(Heat(initial=space.p[0], source=1.0, diffusivity=1e-12).march(space, [0, 1]))
    second = last(Heat(initial=first.at(1), diffusivity=1e-12).march(kind().refined(1), [1, 2]))
    assert second([0.3, 0.4, 0, 2]) == pytest.approx(1.3)
    with pytest.raises(ValueError, match=r"initial is on a .D mesh, and this one is 3D.*lambda"):
        last(Heat(initial=first.at(1)).march(MeshHex(), [1, 2]))


BEAM = GaussianBeam(lambda t: (t, 0, 0), 1.0, 0.1)
UPRIGHT = meshio.Mesh(np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1.0]]), [("triangle", [[0, 1, 2]])])


@pytest.mark.parametrize(
    ("problem", "space", "options", "message"),
    [
        (Heat(neumann={"lateral": BEAM}), MeshLine(), {}, "beam.*thickness"),
        (Heat(neumann={"lateral": BEAM}), MeshTri(), {"accuracy": 0.1}, "beam.*thickness"),
        (Evolution(ElementDG(P1), HEAT), MeshQuad(), {}, "discontinuous.*4D slabs.*thickness"),
        (Heat(), MeshQuad(), {"tol": 0.1}, "tol needs 4D slabs"),
        (Heat(), MeshQuad(), {"refine": lambda mesh: mesh.refined()}, "in_time=False needs 4D"),
        (Wave(), MeshLine(), {"move": lambda x: x[0] + x[3]}, "Wave.*4D slabs"),
        (Heat(), MeshQuad(), {"move": lambda x: (x[0], x[1], x[3])}, "leaves the 2D mesh"),
        (Heat(), MeshLine(), {"thickness": 1}, "for a 2D mesh, and this one has 1D"),
        (Heat(), UPRIGHT, {}, "not in the plane z = 0.*thickness"),
        (Heat(), MeshLine([0, 0.5, 0.5, 1]), {}, "1D mesh has a bad cell"),
    ],
)
def test_what_needs_more_dimensions_is_refused(problem, space, options, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        last(problem.march(space, [0, 1], **options))


def test_what_a_line_cannot_tell_is_refused():
    slab = last(Heat().march(MeshLine(), [0, 1]))
    with pytest.raises(ValueError, match=r"several points must have shape \(1, n\)"):
        slab.history([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"shape \(1, \.\.\.\)"):
        slab.history([0.1, 0.2])
    with pytest.raises(NotImplementedError, match=r"pool.*thickness"):
        slab.pool(1, 0.5, (1, 0, 0))
    with pytest.raises(ValueError, match="no sides to join"):
        slab.mesh.with_periodic(1)
    with pytest.raises(NotImplementedError, match="accuracy="):
        slab.mesh.refined_near(BEAM.path, 0.1, 1, in_time=False)


def test_a_point_source_on_a_plane_meets_its_closed_form():
    def signal(t):
        return np.sin(np.pi * t / 0.8) ** 4

    problem = cp.Wave(2, source=cp.PointSource([0.45, 0.52, 0], signal))
    *_, last = problem.march(MeshQuad().refined(2), [0, 0.4], accuracy=0.02)
    right = quad(lambda s: signal(0.4 - 0.2 * np.cosh(s)) / (2 * np.pi), 0, np.arccosh(2))[0]
    assert last.history([0.65, 0.52], 0.4) == pytest.approx(right, rel=0.04)
