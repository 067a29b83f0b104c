"""VTK's files, the grids of PyVista, and the formats that come in through them."""

import re
import sys
import tracemalloc

import h5py
import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from skfem_cubpyr import Heat

from ..kit import ROOT
from .test_space_files import read, volumes, walls
from .writers import CELLS, POINTS, lines

pytestmark = pytest.mark.filterwarnings("ignore:The mesh has .*order")
SOLIDS = [10, 12, 13, 14, 24, 25, 26, 27, 29, 37, 71, 72, 73, 78, 79, 80]
FLATS = [5, 9, 22, 23, 28, 69, 70, 76, 77]


def bar():
    """Four voxels of 0.5 along x, the first of material 7."""
    grid = pv.ImageData(dimensions=(5, 2, 2), spacing=(0.5, 1, 1))
    grid.cell_data["material"] = np.array([7, 8, 8, 8])
    return grid


def write_vtu(grid, path, *settings):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


@pytest.mark.parametrize("code", SOLIDS + FLATS)
def test_every_type_of_cell(code, tmp_path):
    source = vtkCellTypeSource()
    source.SetCellType(code)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    grid = source.GetOutput()
    options = {"thickness": 1} if code in FLATS else {}
    options["curved"] = code not in range(76, 81)  # Bézier's cells
    for space in (grid, write_vtu(grid, tmp_path / "a.vtu")):
        mesh = read(space, **options)
        assert mesh.volumes().sum() == pytest.approx(2)
        assert mesh.is_valid(raise_=True)


@pytest.mark.parametrize(
    ("name", "cast"),
    [
        ("a.vti", lambda grid: grid),
        ("a.vtr", pv.ImageData.cast_to_rectilinear_grid),
        ("a.vts", pv.ImageData.cast_to_structured_grid),
        ("a.vtu", pv.ImageData.cast_to_unstructured_grid),
        ("a.vtkhdf", pv.ImageData.cast_to_unstructured_grid),
        ("a.vtk", lambda grid: grid),
        ("a.vtk", pv.ImageData.cast_to_rectilinear_grid),
        ("a.vtk", pv.ImageData.cast_to_structured_grid),
        ("a.vtk", pv.ImageData.cast_to_unstructured_grid),
    ],
)
def test_every_kind_of_grid(name, cast, tmp_path):
    cast(bar()).save(tmp_path / name)
    for space in (cast(bar()), (tmp_path / name).rename(tmp_path / "no extension")):
        assert volumes(read(space)) == pytest.approx({"7": 0.5, "8": 1.5})


@pytest.mark.parametrize(
    "settings",
    [
        ["SetCompressorTypeToLZ4"],
        ["SetCompressorTypeToLZMA", "SetHeaderTypeToUInt64"],
        ["EncodeAppendedDataOff", "SetByteOrderToBigEndian"],
    ],
)
def test_every_packing(settings, tmp_path):
    path = write_vtu(bar().triangulate(), tmp_path / "a.vtu", *settings)
    assert volumes(read(path)) == pytest.approx({"7": 0.5, "8": 1.5})


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.vtu", rb'(Grid" version=)"[\d.]+"', rb'\1"2.3"'),
        ("a.vtu", rb'(Grid" version=)"[\d.]+"', rb'\1"9.0"'),
        ("a.vtk", rb"Version 5.1", b"Version 5.9"),
        ("a.vtk", rb"\r?\n", b"\r"),
        ("a.vtk", rb"\nCELLS", b"\nMETADATA\nINFORMATION 0\n\nCELLS"),
        ("a.vtk", rb"\Z", b"METADATA\nCOMPONENT_NAMES\nsteel\n\n"),
    ],
)
def test_every_version_of_text(name, old, new, tmp_path):
    path = tmp_path / name
    bar().triangulate().save(path, binary=False)
    text, count = re.subn(old, new, path.read_bytes())
    path.write_bytes(text)
    assert count
    assert volumes(read(path)) == pytest.approx({"7": 0.5, "8": 1.5})


def test_a_note_on_an_array_that_vtk_does_not_know(tmp_path):
    path = tmp_path / "a.vtu"
    write_vtu(bar().cast_to_unstructured_grid(), path, "SetDataModeToAscii")
    note = '<InformationKey name="TEMPORAL" location="vtkOtherReader">1</InformationKey>'
    path.write_text(path.read_text().replace("</DataArray>", f"{note}</DataArray>", 1))
    assert volumes(read(path)) == pytest.approx({"7": 0.5, "8": 1.5})


def test_binary_data_with_no_last_line_end_as_gmsh_writes_them(tmp_path):
    (tmp_path / "a.vtk").write_bytes(
        b"# vtk DataFile Version 2.0\nx\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
        + b"POINTS 12 double\n%b\n" % POINTS.astype(">f8").tobytes()
        + b"CELLS 12 60\n%b\n" % np.insert(CELLS, 0, 4, axis=1).astype(">i4").tobytes()
        + b"CELL_TYPES 12\n%b\n" % np.full(12, 10, ">i4").tobytes()
        + b"CELL_DATA 12\nSCALARS CellEntityIds int 1\nLOOKUP_TABLE default\n"
        + np.full(12, 5, ">i4").tobytes()
    )
    assert volumes(read(tmp_path / "a.vtk")) == pytest.approx({"5": 3})


def test_all_pieces_are_read_and_no_ghost(tmp_path):
    whole = bar().cast_to_structured_grid()
    pieces = []
    for cells, ghosts in (([0, 1, 2], [0, 0, 1]), ([1, 2, 3], [1, 0, 0])):
        piece = whole.extract_cells(cells)
        piece.cell_data["material"] += 10 * np.array(ghosts)
        piece.cell_data["vtkGhostType"] = np.array(ghosts, np.uint8)
        text = write_vtu(piece, tmp_path / "a.vtu", "SetDataModeToAscii").read_text()
        pieces.append(re.search(r"(?s)<Piece.*</Piece>", text)[0])
    text = text.replace(pieces[1], "".join(pieces))
    (tmp_path / "a.vtu").write_text(text)
    with pytest.raises(ValueError, match="merge=True"):
        read(tmp_path / "a.vtu")
    mesh = read(tmp_path / "a.vtu", merge=True)
    assert volumes(mesh) == pytest.approx({"7": 0.5, "8": 1.5})
    assert mesh.nvertices == 40
    (tmp_path / "a.vtu").write_text(text.replace("vtkGhostType", "vtkOther"))
    assert read(tmp_path / "a.vtu", ignore=["contact"]).volumes().sum() == pytest.approx(3)


def test_arrays_are_names():
    grid = bar()
    grid.cell_data["core"] = np.array([False, True, True, False])
    grid.cell_data["alloy"] = ["steel", "steel", "steel", ""]
    grid.cell_data["temperature"] = np.arange(4.0)
    grid.point_data["hot"] = grid.points[:, 0] == 0
    mesh = read(grid)
    assert volumes(mesh) == pytest.approx({"7": 0.5, "8": 1.5, "core": 1, "steel": 1.5})
    assert walls(mesh) == pytest.approx({"hot": 1})
    (slab,) = Heat(neumann={"hot": 3.0}).march(grid, [0, 1])
    assert slab.heat(1.0) == pytest.approx(3)


def test_blocks_are_joined_and_named(tmp_path):
    steel = pv.ImageData(dimensions=(2, 2, 2))
    copper = pv.ImageData(dimensions=(3, 2, 2), origin=(1, 0, 0))
    hot = pv.ImageData(dimensions=(1, 2, 2))
    blocks = pv.MultiBlock({"metal": pv.MultiBlock({"steel": steel, "copper": copper}), "hot": hot})
    blocks.append(None, "unused")
    blocks.save(tmp_path / "a.vtm")
    for space in (blocks, tmp_path / "a.vtm"):
        mesh = read(space)
        assert volumes(mesh) == pytest.approx({"metal": 3, "steel": 1, "copper": 2})
        assert walls(mesh) == pytest.approx({"hot": 1})
        assert mesh.nvertices == 32
    next((tmp_path / "a").iterdir()).unlink()
    with pytest.raises(ValueError, match="file that it lists"):
        read(tmp_path / "a.vtm")


def test_an_array_gives_the_same_names_in_every_block(tmp_path):
    left, right = bar(), bar().translate([2, 0, 0])
    left.cell_data["material"][:] = 0
    right.cell_data["layer"] = np.full(4, 7)
    expected = {"material:0": 2, "material:7": 0.5, "material:8": 1.5, "layer:7": 2}
    partitions = pv.PartitionedDataSet([left, right])
    partitions.save(tmp_path / "a.vtpd")
    for space in (partitions, tmp_path / "a.vtpd"):
        assert volumes(read(space)) == pytest.approx(expected)


def test_polygons_and_strips_are_cut_up():
    points = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0], [3, 0, 0], [3, 1, 0.0]]
    house = pv.PolyData(points, faces=[5, 0, 1, 2, 3, 4], strips=[4, 1, 5, 2, 6])
    assert read(house, thickness=1).volumes().sum() == pytest.approx(4)


def test_grids_that_are_no_mesh():
    source = vtkCellTypeSource()
    source.SetCellType(pv.CellType.HEXAGONAL_PRISM)
    source.Update()
    pointless = pv.StructuredGrid()
    pointless.SetDimensions(2, 2, 2)
    for grid, message in [
        (source.GetOutput(), "vtkHexagonalPrism are not supported"),
        (vtkUnstructuredGrid(), "no 3D cells"),
        (pointless, "no points"),
        (pv.Table(), "Table is no mesh"),
        (pv.ImageData(dimensions=(1000, 1000, 1000)), "max_cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(grid)


LEGACY = "# vtk DataFile Version 3.0\nx\nASCII\nDATASET "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 350 350 350\nSPACING 1 1 1\n",
            "42,508,549.*max_c",
        ),
        ('<VTKFile type="ImageData"><ImageData WholeExtent="-9 991 0 999 0 99">', "max_cells"),
        ('<VTKFile type="UnstructuredGrid"><Piece NumberOfCells="40000000">', "max_cells"),
        (LEGACY + "UNSTRUCTURED_GRID\nPOINTS 900000000 float\n0 0 0\n", "claims 900000000"),
    ],
)
def test_sizes_are_refused_from_the_header(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_sizes_are_refused_from_the_header_of_vtkhdf(tmp_path):
    with h5py.File(tmp_path / "image", "w") as file:
        file.create_group("VTKHDF").attrs["WholeExtent"] = [0, 350, 0, 350, 1, 351]
    with h5py.File(tmp_path / "grid", "w") as file:
        file["VTKHDF/NumberOfCells"] = [42_875_000]
    for name in ("image", "grid"):
        with pytest.raises(ValueError, match=r"42,875,000.*max_cells"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.vti"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_file_that_is_cut_off(name, binary, tmp_path):
    path = tmp_path / name
    grid = bar() if name == "a.vti" else bar().cast_to_unstructured_grid()
    grid.save(path, binary=binary)
    data = path.read_bytes()
    for share in (0.3, 0.5, 0.7):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(ValueError, match="cut off"):
            read(path)


@pytest.mark.parametrize("missing", ["pyvista", "meshio"])
def test_either_extra_reads_a_plain_file(missing, tmp_path, monkeypatch):
    bar().triangulate().save(tmp_path / "plain.vtu")
    bar().save(tmp_path / "a.vti")
    monkeypatch.setitem(sys.modules, missing, None)
    assert volumes(read(tmp_path / "plain.vtu")) == pytest.approx({"7": 0.5, "8": 1.5})
    if missing == "pyvista":
        with pytest.raises(ImportError, match=r"\[vtk\]"):
            read(tmp_path / "a.vti")


FLUENT = (
    '(0 "a tetrahedron")\n(2 3)\n(10 (0 1 4 0 3))\n(12 (0 1 1 0))\n(13 (0 1 4 0))\n'
    "(10 (1 1 4 1 3)(\n0 0 0\n3 0 0\n0 3 0\n0 0 2\n))\n(12 (2 1 1 1 2))\n"
    "(13 (3 1 1 3 3)(\n1 2 3 1 0\n))\n(13 (4 2 4 3 3)(\n1 4 2 1 0\n2 4 3 1 0\n3 4 1 1 0\n))\n"
    "(45 (2 fluid steel)())\n(45 (3 wall base)())\n(45 (4 wall skin)())\n"
)
ZONE = (
    "ZONE N=4, E=1, F=FEPOINT, ET=TETRAHEDRON\n{0} 0 0\n{1} 0 0\n{0} 3 0\n{0} 0 1\n1 2 3 4\n"
).format
TECPLOT = 'VARIABLES = "X", "Y", "Z"\n' + ZONE(0, 2) + ZONE(5, 9)
AVS = "# a bar\n12 12 0 0 0\n" + lines(range(1, 13), POINTS)
AVS += lines(range(1, 13), [1] * 12, ["tet"] * 12, CELLS + 1)


@pytest.mark.parametrize(
    ("name", "text", "title"),
    [("a.msh", FLUENT, "Fluent"), ("it's.inp", AVS, "AVS UCD"), ("a.tec", TECPLOT, "Tecplot")],
)
def test_the_line_in_the_message_opens_the_file(name, text, title, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=title) as caught:
        read(tmp_path / name)
    grid = eval(re.search("Open it with (.*), and", str(caught.value))[1], {"pyvista": pv})
    assert read(grid).volumes().sum() == pytest.approx(3)


def test_the_manual_gives_the_walls_of_fluent(tmp_path, monkeypatch):
    blocks = re.findall(r"(?s)```py\n(.*?)```", (ROOT / "docs" / "files.md").read_text("utf-8"))
    (recipe,) = (block for block in blocks if "pipe.msh" in block)
    (tmp_path / "pipe.msh").write_text(FLUENT)
    monkeypatch.chdir(tmp_path)
    names = {"pyvista": pv}
    exec(recipe, names)
    mesh = read(names["space"])
    assert volumes(mesh) == pytest.approx({"steel:fluid": 3})
    assert walls(mesh) == pytest.approx({"base:wall": 4.5, "skin:wall": 6 + 153**0.5 / 2})


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.msh", b"4 1 4\n0 0 0 1\n", "FreeFem.*savemesh"),
        ("a.k", b"*KEYWORD_ID\n*NODE\n1 0 0 0\n", "LS-DYNA.*lsdyna_mesh_reader"),
        ("a.inc", b"*NODE\n1,0,0,0\n*ELEMENT_SOLID\n", "LS-DYNA"),
        ("a.inp", b"/PREP7\nNBLOCK,6,SOLID\n", "ANSYS.*mapdl_archive"),
        ("a.cdb", b"/BATCH\n", "ANSYS"),
        ("a.txt", b"# Created by COMSOL Multiphysics.\n0 1\n", "COMSOL.*NASTRAN"),
        ("a.cgns", b"\xc0\xa8\xa3\xa9ADF Database Version", "CGNS.*pyvista"),
        ("a.cgns", "CGNSLibraryVersion", "CGNS.*pyvista"),
        ("a.cas.h5", "meshes", "Fluent CFF.*pyvista"),
        ("a.inp", b"\7\0\0\0\1", "AVS UCD"),
        ("a.neu", b"   CONTROL INFO 2.0\n** GAMBIT NEUTRAL FILE\n", "Gambit"),
        ("a.xyz", b"words", "unknown format"),
    ],
)
def test_other_formats_are_named(name, data, message, tmp_path):
    if isinstance(data, bytes):
        (tmp_path / name).write_bytes(data)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_group(data)
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path / name)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "title"), [("a.msh", "ansys"), ("a.avs", "avsucd"), ("a.cgns", "cgns")]
)
def test_what_meshio_writes_in_those_formats_still_opens(name, title, tmp_path):
    meshio.Mesh(POINTS, [("tetra", CELLS)]).write(tmp_path / name, title)
    assert read(tmp_path / name).volumes().sum() == pytest.approx(3)
