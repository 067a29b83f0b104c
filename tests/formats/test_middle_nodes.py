"""Every format's middle nodes land where the program that wrote them meant them to be.

The files in data/curved are a hexahedron, a wedge, a pyramid and a tetrahedron side by side, or
those of them that the writer has. Gmsh 4.15, MFEM 4.10 and Netgen 6.2 raised their order and wrote
them, after `warp` had moved the nodes. Cells of degree 2 hold that map exactly.
"""

import shutil
import warnings
from itertools import product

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
from skfem_cubpyr.meshing.spatial_mesh import listing_of

from ..kit import ROOT, sample_file
from .writers import lines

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


def test_cells_whose_nodes_are_not_understood_are_refused():
    grid = vtk_cells(78)[0]
    with pytest.raises(ValueError, match=r"not supported.*curved=False"):
        MeshHybrid4D.init_extruded(grid, [0, 1])
    assert MeshHybrid4D.init_extruded(grid, [0, 1], curved=False).affine


@pytest.mark.filterwarnings("ignore:The mesh has cells of third order")
@pytest.mark.parametrize("name", ["complete.msh", "cubic.msh"])
def test_gmsh_lists_all_its_nodes_where_a_format_has_no_such_cell(name, tmp_path):
    """It does so in its own order, and under the type of the first order."""
    source = listing_of(DATA / name, None)
    titles = {"tetra": "CTETRA", "pyramid": "CPYRAM", "wedge": "CPENTA", "hexahedron": "CHEXA"}
    codes = {"tetra": 111, "wedge": 112, "hexahedron": 115}
    cells = [(i, b.kind, 1 + b.nodes[0]) for i, b in enumerate(source.cells(), 1)]
    labels = range(1, len(source.points) + 1)
    bulk = lines([["GRID", i, 0] for i in labels], source.points)
    bulk += "".join(lines([[titles[kind], i, 1, *nodes]]) for i, kind, nodes in cells)
    (tmp_path / "a.bdf").write_text(bulk.replace(" ", ",").replace("e-", "E-"))
    check_nodes(tmp_path / "a.bdf")
    unv = "-1\n2411\n" + lines([[i, 1, 1, 11] for i in labels], source.points) + "-1\n-1\n2412\n"
    for i, kind, nodes in cells:
        if kind in codes and (kind, len(nodes)) != ("tetra", 10):
            unv += lines([[i, codes[kind], 1, 0, 7, len(nodes), *nodes]])
    (tmp_path / "a.unv").write_text(unv + "-1\n")
    check_nodes(tmp_path / "a.unv")
    (pyramid,) = (nodes - 1 for _, kind, nodes in cells if kind == "pyramid")
    su2 = f"NDIME= 3\nNELEM= 1\n{lines([[14, *pyramid, 0]])}NPOIN= {len(labels)}\n"
    (tmp_path / "a.su2").write_text(su2 + lines(source.points))
    with pytest.raises(ValueError, match="curved=False"):
        check_nodes(tmp_path / "a.su2")


def test_gmshs_quadrilateral_of_nine_nodes_in_nastran(tmp_path):
    square = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2, 1], [1, 2], [0, 1], [1, 1]]
    x = warp(np.pad(square, [(0, 0), (0, 1)]).T, flat=True).T
    grids = lines([["GRID", i, 0] for i in range(1, 10)], x).replace(" ", ",")
    (tmp_path / "a.bdf").write_text(grids + "CQUAD9,1,1,1,2,3,4,5,6,+\n+,7,8,9\n")
    check_nodes(tmp_path / "a.bdf", flat=True)


# For each of Medit's cells of degree n: its number of indices, which of them are a node's, those
# that give its place, and the volume of that cell.
MEDIT = {
    "TrianglesP": (3, lambda i, n: sum(i) == n, [1, 2], 1 / 2),
    "QuadrilateralsQ": (2, lambda i, n: True, [0, 1], 1),
    "TetrahedraP": (4, lambda i, n: sum(i) == n, [1, 2, 3], 1 / 6),
    "PyramidsP": (3, lambda i, n: max(i[:2]) + i[2] <= n, [0, 1, 2], 1 / 3),
    "PrismsP": (4, lambda i, n: sum(i[:3]) == n, [1, 2, 3], 1 / 2),
    "HexahedraQ": (3, lambda i, n: True, [0, 1, 2], 1),
}


@pytest.mark.filterwarnings("ignore:The mesh has cells of third order")
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("title", MEDIT)
def test_medit_may_list_the_nodes_in_any_order(title, degree, tmp_path):
    width, is_node, axes, volume = MEDIT[title]
    nodes = [i for i in product(range(degree + 1), repeat=width) if is_node(i, degree)]
    indices = np.random.default_rng(degree).permutation(nodes)
    flat, count = len(axes) == 2, len(nodes)
    x = np.pad(indices[:, axes] / degree, [(0, 0), (0, flat)])

    def write(points, indices):
        (tmp_path / "a.mesh").write_text(
            f"MeshVersionFormatted 2\nVertices {count}\n{lines(points, [0] * count)}"
            f"{title[:-1] if degree == 1 else f'{title}{degree}'} 1\n"
            + lines([[*range(1, count + 1), 0]])
            + f"{title}{degree}Ordering {count}\n{lines(indices)}End\n"
        )
        return tmp_path / "a.mesh"

    straight = MeshHybrid4D.init_extruded(write(x, indices), [0, 1], 1.0 if flat else None)
    assert straight.affine
    assert straight.volumes().sum() == pytest.approx(volume)
    if degree > 1:
        check_nodes(write(warp(x.T, flat).T, indices), flat)
    with pytest.raises(ValueError, match=r"Ordering.*does not name each"):
        check_nodes(write(x, indices[[0, *range(count - 1)]]), flat)


def test_edges_that_a_parabola_does_not_follow_are_refused():
    def extruded(bend, **options):
        grid = vtk_cells(70, 3)[0]
        x = unwarp(np.array(grid.points.T), True)
        grid.points = np.transpose([*bend(*x[:2]), x[2]])
        return MeshHybrid4D.init_extruded(grid, [0, 1], 1.0, **options)

    def wavy(x, y):
        return x, y + x * (x - 0.5) * (x - 1) * (x < 1)

    def ring(x, y):
        return (1 + y) * np.array([np.cos(np.pi / 2 * x), np.sin(np.pi / 2 * x)])

    with pytest.raises(ValueError, match=r"second order.*smaller cells.*ignore=\['order'\]"):
        extruded(wavy)
    assert extruded(wavy, ignore=["order"]).volumes().sum() == pytest.approx(2)
    with pytest.warns(UserWarning, match="read to second order"):
        assert extruded(ring).volumes().sum() == pytest.approx(1.5 * np.pi, rel=0.02)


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
