"""Cells of degree 2: their maps, their refinement, their points and their files."""

import numpy as np
import pytest
from skfem import (
    Basis,
    BilinearForm,
    FacetBasis,
    Functional,
    InteriorFacetBasis,
    LinearForm,
    MeshTet2,
)
from skfem.helpers import dot
from skfem.models.poisson import laplace

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D
from skfem_cubpyr.element.function_spaces import QUADRATIC
from skfem_cubpyr.geometry.cell_maps import Chunk, Points
from skfem_cubpyr.geometry.validity import orientations
from skfem_cubpyr.mesh.queries import data_of
from skfem_cubpyr.reference.shape import SHAPES, family, lattice
from skfem_cubpyr.topology.bends import Bends, middles
from skfem_cubpyr.topology.mesh_data import BULGE, MeshData

from ..kit import each_cell, four_types, grid, shuffled, single, tetrahedra, three_types, zoo

MESHES = {
    "tesseracts": lambda: grid(2, 1),
    "pentatopes": lambda: tetrahedra(1),
    "three types": lambda: shuffled(three_types()),
    "four types": four_types,
    "mixed extrusion": lambda: MeshHybrid4D.init_extruded(zoo(), [0, 1]),
}
each_mesh = pytest.mark.parametrize("make", MESHES.values(), ids=MESHES)


def crumpled(mesh, size=0.004, seed=0):
    """With every vertex and every middle node moved at random in space."""
    rng = np.random.default_rng(seed)
    moves = (lambda x, i=i: x[i] + size * rng.uniform(-1, 1, x[3].shape) for i in range(3))
    return mesh.morphed(*moves, degree=2)


def sheared(mesh):
    """By a map of degree 2 that keeps every volume."""
    return mesh.morphed(
        lambda x: x[0] + 0.2 * x[1] ** 2 + 0.3 * x[3] ** 2 - 0.1 * x[2] * x[3],
        lambda x: x[1] + 0.2 * x[2] ** 2 + 0.1 * x[3] ** 2,
        degree=2,
    )


def unsheared(x):
    y = x[1] - 0.2 * x[2] ** 2 - 0.1 * x[3] ** 2
    return np.array([x[0] - 0.2 * y**2 - 0.3 * x[3] ** 2 + 0.1 * x[2] * x[3], y, x[2], x[3]])


def off_the_box(mesh, length):
    """How far the walls of a sheared box are from where they should be."""
    x = unsheared(np.asarray(FacetBasis(mesh, ElementHybrid4D(1), intorder=2).global_coordinates()))
    return np.minimum(abs(x), abs(x - np.reshape([length, 1, 1, 1], (4, 1, 1)))).min(axis=0).max()


def ball(levels=1):
    return MeshHybrid4D.init_extruded(MeshTet2.init_ball(levels), [0, 1])


@each_mesh
def test_the_patch_test_and_the_divergence_theorem(make):
    mesh = crumpled(make())
    assert mesh.is_valid(raise_=True)
    basis = Basis(mesh, ElementHybrid4D(2))
    slope = np.array([1.0, -2.0, 0.5, 1.5])
    u = slope @ basis.doflocs
    assert abs(basis.interpolate(u).grad.T - slope).max() < 1e-10
    wall = FacetBasis(mesh, basis.elem)
    flux = LinearForm(lambda v, w: dot(slope[:, None, None], w.n) * v).assemble(wall)
    assert abs(laplace.assemble(basis) @ u - flux).max() < 1e-12
    outflow = Functional(lambda w: dot(w.x, w.n)).assemble(wall)
    assert outflow == pytest.approx(4 * mesh.volumes().sum(), rel=1e-12)
    assert mesh.integrate(lambda x: 2 * x[0], 1) == pytest.approx(
        Functional(lambda w: w.x[0] ** 2 * w.n[0]).assemble(
            FacetBasis(mesh, basis.elem, intorder=11)
        ),
        rel=1e-12,
    )


@each_mesh
def test_both_sides_of_a_facet_are_at_the_same_place(make):
    mesh = crumpled(make(), 0.002)
    for other in (mesh, mesh.to_pentatopes() if mesh.nelements > 200 else mesh.refined([1])):
        sides = (InteriorFacetBasis(other, ElementHybrid4D(1), intorder=2, side=s) for s in (0, 1))
        first, second = (np.asarray(side.global_coordinates()) for side in sides)
        assert abs(first - second).max() < 1e-10


@each_mesh
@pytest.mark.parametrize("hand", [1, -1], ids=["as it is", "mirrored"])
def test_normals_point_out_and_close_up(make, hand):
    mesh = crumpled(make()).scaled([hand, 1, 1, 1])
    walls = FacetBasis(mesh, ElementHybrid4D(2), intorder=10)
    fluxes = Functional(lambda w: w.x[:, None] * w.n).elemental(walls).sum(axis=-1)
    assert abs(fluxes - mesh.volumes().sum() * np.eye(4)).max() < 1e-10


def test_any_first_order_form_of_degree_2_on_curved_pentatopes():
    """Against a sum over the points of the basis's own arrays; the cells fill no whole blocks."""
    basis = Basis(crumpled(tetrahedra(1).refined([0, 5]), 0.001), ElementHybrid4D(2))
    A = np.random.default_rng(1).normal(size=(5, 4))

    def form(u, v, w):
        tests = [v, *v.grad]
        return (1 + w.x[0] * w.x[3]) * sum(
            A[a, b] * tests[a] * u.grad[b] for a, b in np.ndindex(5, 4)
        )

    x = basis.global_coordinates()
    slots = np.array([[f[0], *f[0].grad] for f in basis.basis])
    local = np.einsum("iacq,ab,jbcq,cq->ijc", slots, A, slots[:, 1:], (1 + x[0] * x[3]) * basis.dx)
    right = np.zeros((basis.N, basis.N))
    np.add.at(right, (basis.element_dofs[:, None], basis.element_dofs), local)
    assert abs(BilinearForm(form).assemble(basis) - right).max() < 1e-12 * abs(right).max()


@pytest.mark.parametrize("count", [0, 1, 2, 300])
def test_shifts_are_found_under_their_edges(count):
    rng = np.random.default_rng(count)
    edges = np.array(np.triu_indices(40, 1))
    shifts = np.zeros((3, edges.shape[1]))
    shifts[:, rng.choice(edges.shape[1], count, replace=False)] = rng.normal(size=(3, count))
    bends = Bends.of([(edges, shifts)])
    assert np.array_equal(bends.at(edges), shifts)
    assert np.array_equal(bends.at(edges[::-1, :20]), shifts[:, :20])


def test_second_derivatives_see_the_curvature():
    basis = Basis(crumpled(four_types()), ElementHybrid4D(2), intorder=2)
    squares = Functional(lambda w: (np.asarray(w.u.hess) ** 2).sum(axis=(0, 1)))
    assert squares.assemble(basis, u=basis.doflocs[0]) < 1e-18


@pytest.mark.parametrize(
    "refine",
    [
        lambda mesh: mesh.refined(1),
        lambda mesh: mesh.refined([0]).refined([1, 7]),
        lambda mesh: mesh.refined_near(lambda t: (0.3 * t**2, 0, 0), 0.02, 2),
        lambda mesh: mesh.to_pyramids(lambda x: x[0] > 1).refined([0]),
        lambda mesh: mesh.to_pentatopes(),
    ],
)
@pytest.mark.parametrize("simplices", [False, True])
def test_refinement_follows_a_wall_of_degree_2(refine, simplices):
    coarse = MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1])
    mesh = refine(sheared(tetrahedra(1).scaled([2, 1, 1, 1]) if simplices else coarse))
    assert mesh.volumes().sum() == pytest.approx(2, rel=1e-11)
    assert off_the_box(mesh, 2) < 1e-11


def test_curving_between_two_local_refinements():
    mesh = sheared(four_types()).refined(lambda x: abs(x[0] - 1.3) < 0.2)
    assert off_the_box(mesh, 2) < 1e-11
    assert crumpled(four_types(), 0.002).refined([0]).is_valid(raise_=True)


def test_a_narrow_beam_on_the_bulge_of_a_cell_is_followed():
    mesh = grid(1).morphed(None, None, lambda x: x[2] * (1 + 0.4 * x[0] * (1 - x[0])), degree=2)
    assert mesh.refined_near(lambda t: (0.5, 0.5, 1.1), 0.01, 1).nelements == 16


def test_moves_and_restrictions_keep_the_wall():
    mesh = ball()
    volumes = mesh.volumes()
    assert volumes.sum() == pytest.approx(4 / 3 * np.pi, rel=0.02)
    for start in (mesh, mesh.restrict(np.arange(mesh.nelements))):
        for factor, moved in [
            (1e-9, start.scaled([1e-3, 1e-3, 1e-3, 1])),
            (1, start.translated([100, 0, 0, 5])),
            (1, start.mirrored([1, 2, 0, 0])),
            (1, start.morphed(lambda x: x[0] + x[3])),
            (1, start.remove_duplicate_nodes()),
        ]:
            assert moved.volumes() == pytest.approx(factor * volumes, rel=1e-10, abs=0)
    assert mesh.smoothed().volumes().sum() == pytest.approx(volumes.sum())
    assert mesh.remove_elements([0, 5]).volumes() == pytest.approx(np.delete(volumes, [0, 5]))
    assert mesh != MeshHybrid4D(mesh.p, mesh.cells)


def test_bad_moves():
    with pytest.raises(ValueError, match="degree cannot be 3"):
        grid(1).morphed(degree=3)
    with pytest.raises(ValueError, match="time must be linear"):
        four_types().morphed(None, None, None, lambda x: x[3] + x[3] ** 2, degree=2)
    with pytest.raises(ValueError, match=r"NaN or infinite at x = \[0.5, "):
        grid(1).morphed(lambda x: np.where(x[0] == 0.5, np.nan, x[0] + x[3]), degree=2)


def test_periodic_sides_that_are_curved_within_themselves():
    def bent(tilt):
        mesh = MeshHybrid4D.init_tensor([0, 1], [0, 1], [0, 0.5, 1], [0, 1])
        return mesh.morphed(lambda x: x[0] + x[1] * (1 - x[1]) * (0.3 + tilt * x[2]), degree=2)

    mesh = bent(0).with_periodic(2).refined_near(lambda t: (0.1, 0.3, 0), 0.01, 2)
    assert mesh.volumes().sum() == pytest.approx(1, rel=1e-11)
    basis = Basis(mesh, ElementHybrid4D(2))
    x = np.array([[0.2, 0.2], [0.3, 0.3], [0, 1], [0.5, 0.5]])
    assert basis.probes(x) @ basis.doflocs[0] == pytest.approx(0.2)
    rng = np.random.default_rng(0)
    for mesh in (bent(0), bent(0).to_pentatopes()):
        mesh = mesh.with_periodic(2)
        for _ in range(3):
            touching = mesh.elements_satisfying(lambda x: x[2] < 0.15)
            mesh = mesh.refined(rng.choice(touching, 1) if len(touching) else [0])
        assert mesh.volumes().sum() == pytest.approx(1, rel=1e-11)
    with pytest.raises(ValueError, match=r"middle node .* has no twin"):
        bent(0.1).with_periodic(2)


@pytest.mark.parametrize("shape", [*SHAPES, *family(3)])
def test_boxes_hold_their_cells(shape):
    functions = QUADRATIC.tabulate(shape, lattice(shape, 8).points / 8)[0, :, shape.nverts :]
    assert abs(functions).sum(axis=1).max() <= BULGE


@each_cell
def test_folds_are_found_wherever_they_are(ref):
    """Against the determinant at many points."""
    shape, plain = ref.shape, data_of(single(ref))
    t = plain.cells.blocks[shape]
    y = np.indices([7] * 4).reshape(4, -1) / 6.00001
    for axis in range(shape.k, 4):  # the Jacobian at an apex depends on the way there
        y[:axis] *= 1 - y[axis]
    many = Points(shape, y)
    rng = np.random.default_rng(1)
    verdicts = set()
    for size in np.geomspace(0.02, 0.25, 40):
        shifts = size * rng.normal(size=(len(middles(shape)), 3, 1))
        faces = (t[list(corners)] for corners in middles(shape))
        data = MeshData(plain.p, plain.cells, bends=Bends.of(zip(faces, shifts, strict=True)))
        dense = Chunk(data, many, np.arange(1)).det
        least = (dense / dense.mean()).min()
        if least < 0:
            with pytest.raises(ValueError, match=f"Cell 0, a curved {ref.name}.* folds over"):
                orientations(data)
            verdicts.add("folded")
        elif least > 0.15:
            orientations(data)
            verdicts.add("sound")
    assert verdicts == {"sound", "folded"}


def test_a_fold_between_all_nodes():
    """The thickness (x − ¼)² − ε is positive at x = 0, ½ and 1."""

    def pinched(epsilon):
        return grid(1).morphed(None, lambda x: x[1] * ((x[0] - 0.25) ** 2 - epsilon), degree=2)

    assert pinched(-1e-3).volumes() == pytest.approx(7 / 48 + 1e-3)
    for epsilon in (1e-2, 1e-4, 0):
        with pytest.raises(ValueError, match="folds over"):
            pinched(epsilon)


@each_mesh
def test_points_are_found_in_their_cells(make):
    mesh = crumpled(make())
    basis = Basis(mesh, ElementHybrid4D(2), intorder=2)
    x = np.asarray(basis.global_coordinates())[:, :, ::5]
    assert (np.arange(mesh.nelements) == mesh.element_finder()(*x).T).all()
    assert basis.probes(basis.doflocs) @ basis.doflocs[1] == pytest.approx(basis.doflocs[1])


@pytest.mark.parametrize("make", [lambda mesh: mesh, lambda mesh: mesh.refined([0])])
def test_a_move_that_knows_only_the_vertices_needs_straight_cells(make):
    mesh = make(MeshHybrid4D.init_extruded(MeshTet2.init_ball(1), [0, 1]))
    shifts = np.full(mesh.nvertices, 2.0)
    with pytest.raises(ValueError, match=r"cannot move the middle nodes.*curved=False"):
        mesh.morphed(lambda x: x[0] + shifts)
    mesh = make(MeshHybrid4D.init_extruded(MeshTet2.init_ball(1), [0, 1], curved=False))
    moved = mesh.morphed(lambda x: x[0] + shifts)
    assert moved.volumes() == pytest.approx(mesh.volumes())
