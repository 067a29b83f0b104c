"""Every format's middle nodes land where the program that wrote them meant them to be.

The files in data/curved are a hexahedron, a wedge, a pyramid and a tetrahedron side by side, or
those of them that the writer has. Gmsh 4.15, MFEM 4.10 and Netgen 6.2 raised their order and wrote
them, after `warp` had moved the nodes. Cells of degree 2 hold that map exactly.
"""

import shutil
import warnings

import meshio
import numpy as np
import pytest
import pyvista as pv
from scipy.io import netcdf_file
from skfem import MeshHex, MeshHex2, MeshQuad, MeshQuad2, MeshTet, MeshTet2, MeshTri, MeshTri2
from vtkmodules.vtkCommonDataModel import vtkGenericCell
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, describe_mesh
from skfem_cubpyr.assembly.dofs import HybridDofs
from skfem_cubpyr.mesh.queries import data_of

from ..kit import ROOT, sample_file

DATA = ROOT / "tests" / "data" / "curved"
HIGHER = ("cubic.msh", "quartic_on_edges.msh", "mfem_order3.mesh")
TETRA10 = [(0, 0, 0), (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, -0.2, 0)]
TETRA10 += [(1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)]


def warp(x, flat=False):
    bend = [
        x[1] ** 2 + x[1] * x[2],
        x[2] ** 2 - x[0] * x[2] + x[0] ** 2 / 2,
        x[0] * x[1] - x[1] ** 2,
    ]
    if flat:
        bend = [x[1] ** 2, x[0] ** 2 / 2 + x[0] * x[1], 0 * x[0]]
    return x[:3] + 0.04 * np.array(bend)


def unwarp(x, flat):
    y = x[:3]
    for _ in range(60):
        y = y - (warp(y, flat) - x[:3])
    return y


def check_nodes(space, flat=False, tolerance=1e-11, **options):
    """Every node of degree 2 of the 4D cells must be the warp of a straight mesh's node."""
    mesh = MeshHybrid4D.init_extruded(space, [0, 1], thickness=1.0 if flat else None, **options)
    straight = MeshHybrid4D(np.vstack([unwarp(mesh.p, flat), mesh.p[3]]), mesh.cells)
    found, plain = (HybridDofs(m, ElementHybrid4D(2)).doflocs for m in (mesh, straight))
    assert abs(found[:3] - warp(plain, flat)).max() < tolerance


@pytest.mark.parametrize("name", sorted(p.name for p in DATA.iterdir() if p.suffix != ".npz"))
def test_files_of_other_programs(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_nodes(DATA / name, tolerance=1e-7 if name.endswith(".bdf") else 1e-11)
    expected = ["The mesh has cells of third order or higher. They are read to second order."]
    assert [str(w.message) for w in caught] == expected * (name in HIGHER)


def test_what_meshio_leaves_in_the_order_of_gmsh():
    check_nodes(meshio.read(DATA / "complete.msh", "gmsh"))


def vtk_cells(code, order=2):
    source = vtkCellTypeSource()
    source.SetCellType(code)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.SetOutputPrecision(1)
    source.Update()
    grid = pv.wrap(source.GetOutput())
    flat = not np.ptp(grid.points[:, 2])
    grid.clear_data()
    grid.points = warp(np.array(grid.points.T), flat).T
    return grid, flat


@pytest.mark.parametrize("code", [22, 23, 28, 24, 25, 26, 27, 29, 37, 69, 70, 71, 72, 73])
def test_the_cells_of_vtk(code, tmp_path):
    grid, flat = vtk_cells(code)
    grid.save(tmp_path / "m.vtu")
    check_nodes(grid, flat)
    check_nodes(tmp_path / "m.vtu", flat)


@pytest.mark.parametrize("code", [69, 70, 71, 72, 73])
def test_cubic_cells_of_vtk(code):
    with pytest.warns(UserWarning, match="third order.*read to second"):
        check_nodes(*vtk_cells(code, 3))


@pytest.mark.parametrize(
    ("code", "title"),
    [(24, "TETRA10"), (25, "HEX20"), (29, "HEX27"), (26, "WEDGE15"), (32, "WEDGE18")],
)
def test_exodus_in_the_order_of_vtks_writer_and_of_its_reader(code, title, tmp_path):
    """VTK 9.7 wrote these warped cells. Its writer crashes now and then, so no test calls it."""
    cell = vtkGenericCell()
    cell.SetCellType(code)
    count = cell.GetNumberOfPoints()
    x = warp(np.reshape(cell.GetRepresentativeCell().GetParametricCoords(), (count, 3)).T)
    path = tmp_path / "m.exo"
    shutil.copy(DATA.parent / "exodus" / f"{title.lower()}.exo", path)
    if code in (24, 25, 26):
        check_nodes(path)
    with netcdf_file(path, "a", mmap=False) as file:
        file.variables["connect1"].elem_type = title
    seen = pv.read(path)[0][0].get_cell(0).points
    order = np.linalg.norm(seen[:, :, None] - x, axis=1).argmin(axis=0)
    with netcdf_file(path, "a", mmap=False) as file:
        file.variables["connect1"][:] = 1 + order
    assert pv.read(path)[0][0].get_cell(0).points == pytest.approx(x.T, abs=1e-6)
    check_nodes(path)


def test_cells_whose_nodes_are_not_understood_are_named():
    grid = vtk_cells(78)[0]
    with pytest.warns(UserWarning, match="not supported.*read by their corners"):
        assert MeshHybrid4D.init_extruded(grid, [0, 1]).affine


@pytest.mark.parametrize(
    ("first", "second"),
    [(MeshTet, MeshTet2), (MeshHex, MeshHex2), (MeshTri, MeshTri2), (MeshQuad, MeshQuad2)],
)
def test_the_hosts_meshes(first, second):
    space = second.from_mesh(first().refined(1))
    flat = space.dim() == 2
    x = np.pad(space.doflocs, [(0, flat), (0, 0)])
    check_nodes(second(warp(x, flat)[: space.dim()], space.t), flat)


def test_merged_and_collapsed_cells_keep_their_middle_nodes():
    """Two hexahedra on nodes of their own, one of which is a wedge."""
    unit = np.reshape(vtk_cells(25)[0].GetCell(0).GetParametricCoords(), (20, 3)).T
    x, y, z = unit
    points = warp(np.hstack([unit, [1 + x, y * (1 - x), z]])).T
    cells = [("hexahedron20", np.arange(40).reshape(2, 20))]
    check_nodes(meshio.Mesh(points, cells), merge=True)


def test_corners_alone_and_straight_cells_of_second_order():
    curved = MeshHybrid4D.init_extruded(DATA / "cubic.msh", [0, 1], curved=False)
    straight = MeshHybrid4D.init_extruded(MeshTet2.from_mesh(MeshTet().refined(1)), [0, 1])
    assert data_of(curved).bends is None
    assert data_of(straight).bends is None


def test_the_sphere_of_the_host():
    path = sample_file("quadratic_sphere_tet.msh")
    mesh = MeshHybrid4D.init_extruded(path, [0, 1])
    assert "volume 0.523519" in describe_mesh(path)
    for other in (mesh, mesh.refined([0, 700, 2000])):
        assert other.volumes().sum() == pytest.approx(0.523519, abs=5e-7)


def tetrahedron(suffix, nodes, folder):
    """One middle node lies 0.2 off its edge, and the straight cell has the volume 4/3."""
    points = [",".join(map(str, map(float, x))) for x in TETRA10]
    if suffix == ".inp":
        lines = ["*NODE", *(f"{i},{x}" for i, x in enumerate(points, 1))]
        lines += ["*ELEMENT, TYPE=C3D10", ",".join(["1", *nodes])]
    else:
        lines = [f"GRID,{i},,{x}" for i, x in enumerate(points, 1)]
        lines += [",".join(["CTETRA,1,1", *nodes[:6]]), "," + ",".join(nodes[6:])]
    path = folder / f"m{suffix}"
    path.write_text("\n".join(lines) + "\n")
    return path


def test_missing_middle_nodes(tmp_path):
    def volume(suffix, nodes, **options):
        path = tetrahedron(suffix, nodes.split(","), tmp_path)
        return MeshHybrid4D.init_extruded(path, [0, 1], **options).volumes().sum()

    whole = 4 / 3 + 0.2 * 2 / 3  # the node's function has the mean 1/3 on a face of area 2
    assert volume(".inp", "1,2,3,4,5,6,7,8,9,10") == pytest.approx(whole)
    assert volume(".bdf", "1,2,3,4,5,,0,,9,") == pytest.approx(whole)
    assert volume(".bdf", "1,2,3,4,,6,7,8,9,10") == pytest.approx(4 / 3)
    with pytest.raises(ValueError, match=r"Cell 0, a tetra near \(0.5, .*lacks.*curved=False"):
        volume(".inp", "1,2,3,4,5,0,7,8,9,10")
    assert volume(".inp", "1,2,3,4,5,0,7,8,9,10", curved=False) == pytest.approx(4 / 3)


def test_a_folded_cell_is_named_with_its_remedy():
    points = np.array(TETRA10, float)
    points[4] = 1, 0.9, 0.9
    space = meshio.Mesh(points, [("tetra10", [range(10)])])
    with pytest.raises(ValueError, match=r"Cell 0, a curved tetrahedron.*folds over.*curved=False"):
        MeshHybrid4D.init_extruded(space, [0, 1])
    assert MeshHybrid4D.init_extruded(space, [0, 1], curved=False).is_valid()
