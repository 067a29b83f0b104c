"""Slices in the forms that viewers take: VTK's XML files, XDMF with HDF5, and PyVista's grids."""

import base64
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from .._runtime.dependence import in_three
from .._runtime.support import need
from ..topology.cells import index_type

if TYPE_CHECKING:
    import pyvista

Pack = Callable[[bytes], str]
_VTK_TYPES = {"float64": "Float64", "int32": "Int32", "int64": "Int64", "uint8": "UInt8"}
# By the number of nodes: a point, a line, and triangles and tetrahedra of first and second order.
_VTK_CELLS = {1: 1, 2: 3, 3: 5, 6: 22, 4: 10, 10: 24}
_XDMF_CELLS = {
    2: "Polyline",
    3: "Triangle",
    6: "Triangle_6",
    4: "Tetrahedron",
    10: "Tetrahedron_10",
}


class Step(NamedTuple):
    """One rank's slice at one time."""

    time: float
    points: np.ndarray  # (nvertices, 3)
    tets: np.ndarray  # (nsimplices, nnodes), with middle nodes where they are curved
    fields: dict[str, np.ndarray]  # (nvertices, ncomponents)


class Piece(NamedTuple):
    """What the index must know of a step that one rank has written."""

    time: float
    file: str
    group: int  # within an HDF5 file
    npoints: int
    shape: tuple[int, ...]  # of its tetrahedra
    widths: dict[str, int]


def _piece(step: Step, file: str, group: int = 0) -> Piece:
    widths = {name: array.shape[1] for name, array in step.fields.items()}
    return Piece(step.time, file, group, len(step.points), step.tets.shape, widths)


def write_xml(root: Element, path: Path) -> None:
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _vtk_file(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _packed(raw: bytes) -> str:
    packed = zlib.compress(raw, 1) if raw else b""
    header = np.array([1, len(raw), len(raw), len(packed)] if raw else [0, 0, 0], dtype="<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()


def _vtk_array(parent: Element, name: str, array: np.ndarray, pack: Pack = _packed) -> Element:
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    width = str(array.shape[1] if array.ndim > 1 else 1)
    node = SubElement(parent, "DataArray", type=_VTK_TYPES[array.dtype.name], Name=name)
    node.attrib.update(NumberOfComponents=width, format="binary")
    node.text = pack(raw)
    return node


def write_grid(step: Step, path: Path, pack: Pack = _packed) -> None:
    """A ``.vtu`` file. If ``tets`` has one column, the cells are single points."""
    count, size = step.tets.shape
    integers = index_type(max(step.tets.size, len(step.points)))
    root, grid = _vtk_file("UnstructuredGrid")
    root.set("compressor", "vtkZLibDataCompressor")
    time = _vtk_array(SubElement(grid, "FieldData"), "TimeValue", np.array([step.time]))
    time.set("NumberOfTuples", "1")
    piece = SubElement(
        grid, "Piece", NumberOfPoints=str(len(step.points)), NumberOfCells=str(count)
    )
    _vtk_array(SubElement(piece, "Points"), "Points", in_three(step.points, axis=1), pack)
    cells = SubElement(piece, "Cells")
    values = SubElement(piece, "PointData")
    _vtk_array(cells, "connectivity", step.tets.astype(integers, order="C").ravel(), pack)
    _vtk_array(cells, "offsets", size * np.arange(1, count + 1, dtype=integers), pack)
    _vtk_array(cells, "types", np.full(count, _VTK_CELLS[size], np.uint8), pack)
    for name, array in step.fields.items():
        _vtk_array(values, name, array)
    write_xml(root, path)


class VtuWriter:
    """Writes a file for each step. The four arrays of a mesh are packed only when they change."""

    def __init__(self) -> None:
        self.pack = lru_cache(4)(_packed)

    def __call__(
        self, folder: Path, mark: str, first: int, rank: int, steps: Iterable[Step]
    ) -> list[Piece]:
        pieces = []
        for i, step in enumerate(steps, first):
            pieces.append(_piece(step, f"{mark}_{i:04d}_{rank}.vtu"))
            write_grid(step, folder / pieces[-1].file, self.pack)
        return pieces


def _join_pieces(path: Path, pieces: list[Piece]) -> None:
    root, grid = _vtk_file("PUnstructuredGrid")
    SubElement(SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    values = SubElement(grid, "PPointData")
    for name, width in pieces[0].widths.items():
        SubElement(values, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(width))
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece.file)
    write_xml(root, path)


def pvd_entry(folder: Path, pieces: list[Piece]) -> Element:
    """A step in the index. The pieces of several ranks get a file that lists them."""
    file = pieces[0].file
    if len(pieces) > 1:
        file = file.rpartition("_")[0] + ".pvtu"
        _join_pieces(folder / file, pieces)
    return Element("DataSet", timestep=repr(pieces[0].time), file=f"{folder.name}/{file}")


def write_hdf5(
    folder: Path, mark: str, first: int, rank: int, steps: Iterable[Step]
) -> list[Piece]:
    """One file for all these steps, with numbers for names."""
    pieces = []
    name = f"{mark}_{first:04d}_{rank}.h5"
    with need("h5py", "files").File(folder / name, "w") as file:
        for i, step in enumerate(steps, first):
            tets = step.tets.astype(np.int64)
            for j, array in enumerate([step.points, tets, *step.fields.values()]):
                file[f"{i}/{j}"] = array
            pieces.append(_piece(step, name, i))
    return pieces


def _xdmf_grid(grid: Element, folder: str, piece: Piece) -> None:
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
    count, size = piece.shape
    topology = SubElement(
        grid, "Topology", TopologyType=_XDMF_CELLS[size], NumberOfElements=str(count)
    )
    if size == 2:
        topology.set("NodesPerElement", "2")
    arrays = [(geometry, f"{piece.npoints} 3"), (topology, f"{count} {size}")]
    for name, width in piece.widths.items():
        kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(width, "Matrix")
        node = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
        arrays.append((node, f"{piece.npoints} {'1 ' * (kind == 'Matrix')}{width}"))
    for j, (node, shape) in enumerate(arrays):
        item = SubElement(node, "DataItem", Format="HDF", Precision="8", Dimensions=shape)
        item.set("NumberType", "Int" if node is topology else "Float")
        # VTK skips leading characters that are not ASCII letters, digits or punctuation.
        item.text = f"./{folder}/{piece.file}:/{piece.group}/{j}"


def _empty_grid(grid: Element) -> None:
    """VTK's reader crashes on a grid of no points, so this has a single one."""
    grid.attrib.pop("CollectionType", None)
    grid.set("GridType", "Uniform")
    SubElement(grid, "Topology", TopologyType="Polyvertex", NumberOfElements="1")
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
    SubElement(geometry, "DataItem", Format="XML", Dimensions="1 3").text = "0 0 0"


def xdmf_entry(folder: Path, pieces: list[Piece]) -> Element:
    """A step in the index, as a collection of the ranks' pieces if there are several."""
    time = repr(pieces[0].time)
    step = Element("Grid", Name=f"t = {time}", GridType="Uniform")
    SubElement(step, "Time", Value=time)
    if len(pieces) > 1:
        step.attrib.update(GridType="Collection", CollectionType="Spatial")
    for rank, piece in enumerate(pieces):
        if piece.npoints and len(pieces) == 1:
            _xdmf_grid(step, folder.name, piece)
        elif piece.npoints:
            grid = SubElement(step, "Grid", Name=f"rank {rank}", GridType="Uniform")
            _xdmf_grid(grid, folder.name, piece)
    if not any(piece.npoints for piece in pieces):
        _empty_grid(step)
    return step


def pyvista_grid(step: Step) -> "pyvista.UnstructuredGrid":
    """With arrays of its own, which the user may change."""
    cells = {_VTK_CELLS[step.tets.shape[1]]: step.tets.astype(np.int64)}
    grid = need("pyvista", "vtk").UnstructuredGrid(cells, step.points, deep=True)
    for name, values in step.fields.items():
        grid.point_data[name] = values.copy()
    return grid
