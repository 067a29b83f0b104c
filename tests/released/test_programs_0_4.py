"""Whole programs, written against release 0.4.0 with its public names. Do not edit them.

Each expects a closed form, or a sum of heat. A march to an accuracy may miss by twice that.
"""

import dataclasses

import numpy as np
import pytest
from scipy.special import erfc
from skfem import BilinearForm, Functional, LinearForm, MeshHex, MeshLine, MeshQuad, MeshTri
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import div_x, dt, grad_x

AXIS = np.linspace(0, 1, 3)
MIDDLE = [0.5, 0.5, 0.5]
TRACK = cp.ScanPath([0, 1], [[0.4, 0.6], [0.5, 0.5], [1, 1]])


def block():
    return MeshHex.init_tensor(AXIS, AXIS, AXIS).with_boundaries({"top": lambda x: x[2] == 1})


def mode(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def test_an_accuracy_refines_a_mesh_of_one_cell():
    """A rod whose end is suddenly held at 1 is as a half-space for a while."""
    rod = MeshLine().with_boundaries({"end": lambda x: x[0] == 0})
    *_, slab = cp.Heat(2, dirichlet={"end": 1.0}).march(rod, [0, 0.002], accuracy=0.01)
    x = np.linspace(0, 0.3, 16)
    assert slab.history(x[None], 0.002) == pytest.approx(erfc(x / np.sqrt(0.008)), abs=2 * 0.01)
    assert 0 < slab.error <= 2 * 0.01


def test_no_levels_keep_the_mesh():
    problem = cp.Heat(2, initial=lambda x: np.cos(np.pi * x[0]))
    with pytest.warns(UserWarning, match="levels"):
        *_, slab = problem.march(MeshLine().refined(1), [0, 0.1], accuracy=1e-3, levels=0)
    assert np.unique(slab.mesh.p[0]) == pytest.approx(AXIS)
    assert slab.error > 3 * 1e-3


def test_a_mesh_is_refined_in_space_alone(tmp_path):
    def exact(x):
        return x[0] - 2 * x[1] + 3 * x[3]

    coarse = cp.MeshHybrid4D.init_tensor(AXIS, AXIS, AXIS, AXIS)
    graded = coarse.refined(lambda x: (x[:3] < 0.5).all(axis=0), in_time=False)
    graded = graded.refined_near(lambda t: (t, 1.0, 1.0), 0.05, levels=1, in_time=False)
    graded.save(tmp_path / "graded.npz")
    loaded = cp.MeshHybrid4D.load(tmp_path / "graded.npz")
    solution = cp.Heat(source=3.0, initial=exact, dirichlet={"lateral": exact}).solve(loaded)
    x = np.random.default_rng(0).random((4, 20))
    assert loaded.nelements > coarse.nelements
    assert solution.times == pytest.approx(AXIS)
    assert solution(x) == pytest.approx(exact(x), abs=1e-6)


def test_cells_slide_in_space_alone():
    def refine(mesh):
        return mesh.refined_near(TRACK, radius=0.1, levels=1, slide=True, in_time=False)

    beam = cp.GaussianBeam(TRACK, 2.0, radius=0.2)
    *_, slab = cp.Heat(neumann={"top": beam}).march(block(), AXIS, refine)
    assert slab.heat(1.0) == pytest.approx(2, rel=1e-3)


def test_a_thermostat():
    """An insulated body gains 0.3 in each step, until it is found above 1."""
    power = 3.0
    oven = cp.Heat(2, source=lambda x: power)
    times = np.linspace(0, 0.6, 7)
    readings = []
    for slab in oven.march(MeshHex(), times, accuracy=0.01):
        if slab.times[-1] in times:
            readings.append(slab.history(MIDDLE, slab.times[-1]))
            power = 3.0 if readings[-1] < 1 else 0.0
    assert readings == pytest.approx([0.3, 0.6, 0.9, 1.2, 1.2, 1.2], abs=2 * 0.01 * 1.2)


def test_a_quench_stays_within_its_bounds():
    (slab,) = cp.Heat(2, initial=1.0, dirichlet={"top": 0.0}).march(block(), [0, 1e-4])
    z = np.linspace(0, 1, 41)
    readings = slab.history([0.5 + 0 * z, 0.5 + 0 * z, z], 1e-4)
    assert (readings.min(), readings.max()) == pytest.approx((0, 1), abs=1e-9)


def test_the_rate_of_an_enthalpy():
    """Of 8 units of heat, melting takes 5."""

    @LinearForm
    def melting(v, w):
        enthalpy = w.u + 5 * np.clip((w.u - 1) / 0.1, 0, 1)
        return (dt(enthalpy) - 8) * v + dot(grad_x(w.u), grad_x(v))

    problem = cp.Evolution(cp.ElementHybrid4D(2), melting)
    *_, slab = problem.march(MeshHex(), [0, 1], accuracy=0.01)
    assert slab([*MIDDLE, 1.0]) == pytest.approx(3, abs=2 * 0.01 * 3)


def test_derivatives_of_expressions():
    """u = 1 + x + t solves ∂u/∂t + div(u² e) − Δ(u²) = 1 + 2u − 2, where e points along x."""

    def exact(x):
        return 1 + x[0] + x[3]

    @LinearForm
    def residual(v, w):
        carried = div_x([w.u**2, 0 * w.u, 0 * w.u])
        return (dt(w.u) + carried + 1 - 2 * exact(w.x)) * v + dot(grad_x(w.u**2), grad_x(v))

    element, walls = cp.ElementHybrid4D(2), {"lateral": exact}
    problem = cp.Evolution(element, residual, initial=exact, dirichlet=walls)
    *_, slab = problem.march(MeshLine().refined(2), AXIS)
    assert slab([0.4, 1]) == pytest.approx(2.4, rel=1e-5)


def test_a_beam_times_a_function_of_the_unknown():
    """A body that conducts far better than it is heated follows u′ = 2 / (1 + u)."""

    @LinearForm
    def conduction(v, w):
        return dt(w.u) * v + 1e4 * dot(grad_x(w.u), grad_x(v))

    problem = cp.Evolution(
        cp.ElementHybrid4D(2),
        conduction,
        boundary={"top": LinearForm(lambda v, w: -w.beam / (1 + w.u) * v)},
        parameters={"beam": cp.GaussianBeam(TRACK, 2.0, radius=0.2)},
    )
    *_, slab = problem.march(block(), np.linspace(0, 1, 5))
    assert slab([*MIDDLE, 1.0]) == pytest.approx(np.sqrt(5) - 1, rel=1e-3)


@pytest.mark.parametrize(
    "profile",
    [None, lambda along, across: 1 - along**2 - across**2, np.outer([1, 2, 1], [1, 2, 1])],
    ids=["top hat", "dome", "pixels"],
)
def test_a_shaped_beam_gives_what_is_absorbed(profile):
    beam = cp.ShapedBeam(TRACK, 10.0, 0.2, profile, absorptivity=0.3)
    (slab,) = cp.Heat(neumann={"top": beam}).march(block(), [0, 0.1])
    heat = slab.heat_balance().beams["neumann['top']"]
    assert (heat.given, heat.arrived, slab.heat(0.1)) == pytest.approx((1, 1, 0.3), rel=1e-3)


def test_an_absorptivity_and_a_flux_that_depend_on_the_temperature():
    """A body that conducts very well follows u′ = 2 (1 − u / 2) − u."""
    absorptivity = cp.TemperatureDependent([0, 2], [1, 0])
    beam = cp.GaussianBeam(TRACK, 2.0, radius=0.2, absorptivity=absorptivity)
    loss = cp.TemperatureDependent(lambda T: -T)
    problem = cp.Heat(2, 1e4, neumann={"top": [beam, loss]})
    *_, slab = problem.march(block(), np.linspace(0, 1, 5))
    assert slab.history(MIDDLE, 1.0) == pytest.approx(1 - np.exp(-2), rel=1e-3)


def test_powder_stays_dense_through_a_restart(tmp_path):
    """It warms as t until t = 1.5, which melts half of it, and then cools as fast."""
    powder = cp.Powder(1.0, 5.0, solidus=1.0, liquidus=2.0)
    problem = cp.Heat(diffusivity=powder, source=lambda x: np.where(x[3] < 1.5, 1.0, -1.0))
    *_, slab = problem.march(block(), [0, 1.5, 3])
    slab.save(tmp_path / "last.npz")

    held = {"top": 1.0, "bottom": 0.0}
    start = cp.load_solution(tmp_path / "last.npz").at(3)
    restarted = dataclasses.replace(problem, source=0.0, initial=start, dirichlet=held)
    space = block().with_boundaries({"bottom": lambda x: x[2] == 0})
    *_, slab = restarted.march(space, [3, 1e3, 2e3, 3e3])
    assert slab.consolidated(MIDDLE) == pytest.approx(0.5, rel=1e-3)
    assert slab.flux([*MIDDLE, 3e3]) == pytest.approx([0, 0, -3], abs=3e-3)


def test_every_melting_is_written(tmp_path):
    """The body warms and cools at the rate 2, twice."""
    problem = cp.Heat(source=[cp.Pulses(period=2.0, duration=1.0, height=4.0), -2.0])
    history = cp.ThermalHistory(0.5 * np.mgrid[0:2, 0:2, 0:2], [1.5], events=True)
    for slab in problem.march(MeshHex(), np.arange(5)):
        history.add(slab)
    file = history.save_events(tmp_path / "events.csv", 1.5)
    events = np.genfromtxt(file, delimiter=",", names=True)
    assert events.dtype.names == ("x", "y", "z", "tm", "tl", "cr")
    assert np.sort(events["tm"]) == pytest.approx(np.repeat([0.75, 2.75], 8), rel=1e-4)
    assert events["tl"] - events["tm"] == pytest.approx(0.5, rel=1e-4)
    assert events["cr"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("plane", [MeshTri().refined(2), MeshQuad()], ids=["triangles", "a square"])
def test_a_plane_in_its_own_dimension(plane):
    problem = cp.Heat(2, initial=mode, dirichlet={"lateral": 0.0})
    *_, slab = problem.march(plane, [0, 0.05], accuracy=0.005)
    peak = np.exp(-0.1 * np.pi**2)
    assert slab.history([0.5, 0.5], 0.05) == pytest.approx(peak, abs=2 * 0.005)
    assert slab.heat(0.05) == pytest.approx(4 / np.pi**2 * peak, abs=2 * 0.005)


def test_a_complex_field(tmp_path):
    """The peak of this soliton is exp(it / 2)."""

    @LinearForm
    def schroedinger(v, w):
        return (1j * dt(w.u) + abs(w.u) ** 2 * w.u) * v - dot(grad_x(w.u), grad_x(v)) / 2

    problem = cp.Evolution(cp.ElementHybrid4D(3), schroedinger, initial=lambda x: 1 / np.cosh(x[0]))
    *_, slab = problem.march(MeshLine(np.linspace(-10, 10, 41)), np.linspace(0, 1, 5))
    slab.save(tmp_path / "soliton.npz")
    peak = cp.load_solution(tmp_path / "soliton.npz")([0, 1])
    assert peak == pytest.approx(np.exp(0.5j), abs=1e-3)


def test_an_adjoint_marches_backwards():
    """The state is u = t, so −∂p/∂t = u with p(1) = 0 gives p = (1 − t²) / 2."""
    element, rod = cp.ElementHybrid4D(2), MeshLine().refined(1)
    forwards = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
    backwards = BilinearForm(lambda p, v, w: -dt(p) * v + dot(grad_x(p), grad_x(v)))
    slabs = list(cp.Evolution(element, forwards, LinearForm(lambda v, w: v)).march(rod, AXIS))
    load = LinearForm(lambda v, w: w.state * v)
    adjoint = cp.Evolution(element, backwards, load, parameters={"state": slabs})

    later, earlier = adjoint.march(rod, [1, 0.3, 0])
    assert list(later.times) == [0.3, 1]
    assert earlier([0.5, 0]) == pytest.approx(0.5, rel=1e-6)
    integral = Functional(lambda w: w.u)
    total = sum(integral.assemble(slab.basis, u=slab.u) for slab in (later, earlier))
    assert total == pytest.approx(1 / 3, rel=1e-6)


def test_a_rod_that_lies_on_no_cell_is_refused_or_ignored(tmp_path):
    (tmp_path / "part.inp").write_text(
        "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n5,0,0,2\n"
        "*ELEMENT,TYPE=C3D4\n1,1,2,3,4\n*ELEMENT,TYPE=T3D2\n2,4,5\n",
        encoding="utf-8",
    )
    with pytest.raises(ValueError, match=r"ignore=\['lines'\]"):
        cp.MeshHybrid4D.init_extruded(tmp_path / "part.inp", [0, 1])
    (slab,) = cp.Heat(source=6.0).march(tmp_path / "part.inp", [0, 1], ignore=["lines"])
    assert slab.heat(1.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "square.bdf",
            "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,1.,1.\nGRID,4,,0.,1.\nGRID,5,,.5,-.25\n"
            "GRID,6,,1.,.5\nGRID,7,,.5,1.\nGRID,8,,0.,.5\nGRID,9,,.5,.4\n"
            "CQUAD9,1,1,1,2,3,4,5,6,+\n+,7,8,9\n",
        ),
        (
            "triangle.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices 6\n"
            "0 0 0\n.5 -.25 0\n1 0 0\n0 1 0\n.5 1 0\n0 2 0\n"
            "TrianglesP2Ordering 6\n2 0 0\n1 1 0\n0 2 0\n1 0 1\n0 1 1\n0 0 2\n"
            "TrianglesP2 1\n1 2 3 4 5 6 1\nEnd\n",
        ),
    ],
    ids=["nastran", "medit"],
)
def test_a_cell_of_second_order(name, text, tmp_path):
    """A parabola under its first edge adds 1/6 to an area of 1."""
    (tmp_path / name).write_text(text, encoding="utf-8")
    (slab,) = cp.Heat(2, source=6.0).march(tmp_path / name, [0, 1])
    assert slab.heat(1.0) == pytest.approx(7)


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("gamma.crs", "0 0 0 0 0\n2 4 0 0 1\n", {}),
        ("named.csv", "power,x (mm),y (mm),z (mm),t/ms\n1,0,0,0,0\n0,4,0,0,2000\n", {}),
        ("five_axes.txt", "0,0,0,0,1,0,0,0,1\n2,0.004,0,0,1,0,0,0,0\n", {}),
        ("bare.txt", "1 0 0 0 0 0\n0 4 0 0 1 2\n", {"layout": "3dthesis", "speed_unit": 1e-3}),
        (
            "marked.txt",
            "Number of path segments\n3\nMode x y z pmod param\n"
            "1 0 0 0 0 0\n0 0.004 0 0 1 0.002\nSCAN_PATH_END\n",
            {},
        ),
    ],
    ids=["gamma", "named columns", "five axes", "no header", "end mark"],
)
def test_a_path_file(name, text, options, tmp_path):
    """Each goes 4 mm along x in 2 s."""
    (tmp_path / name).write_text(text, encoding="utf-8")
    path = cp.ScanPath.read(tmp_path / name, **options)
    assert np.ravel(path(1.5)) == pytest.approx([3e-3, 0, 0])
    assert path.factor(np.array([1.5, 2.5])) == pytest.approx([1, 0])
