"""The files of a time series: VTK's XML formats, or XDMF with HDF5."""

import base64
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from .._support import need

_VTK_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_VTK_TETRA = 10


class Step(NamedTuple):
    """One rank's slice at one time."""

    time: float
    points: np.ndarray  # (nvertices, 3)
    tets: np.ndarray  # (ntets, 4)
    fields: dict[str, np.ndarray]  # (nvertices, ncomponents)


def write_xml(root: Element, path: Path) -> None:
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _vtk_file(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _vtk_array(parent: Element, name: str, array: np.ndarray) -> Element:
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = zlib.compress(raw, 1) if raw else b""
    header = np.array([1, len(raw), len(raw), len(packed)] if raw else [0, 0, 0], dtype="<u8")
    width = str(array.shape[1] if array.ndim > 1 else 1)
    node = SubElement(
        parent,
        "DataArray",
        type=_VTK_TYPES[array.dtype.name],
        Name=name,
        NumberOfComponents=width,
        format="binary",
    )
    node.text = (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()
    return node


def write_vtu(folder: Path, rank: int, steps: Iterable[Step]) -> list[dict[str, int]]:
    """A file for each step; returns the fields' widths at each."""
    widths = []
    for i, step in enumerate(steps):
        root, grid = _vtk_file("UnstructuredGrid")
        root.set("compressor", "vtkZLibDataCompressor")
        _vtk_array(SubElement(grid, "FieldData"), "TimeValue", np.array([step.time])).set(
            "NumberOfTuples", "1"
        )
        piece = SubElement(
            grid, "Piece", NumberOfPoints=str(len(step.points)), NumberOfCells=str(len(step.tets))
        )
        _vtk_array(SubElement(piece, "Points"), "Points", step.points)
        cells = SubElement(piece, "Cells")
        values = SubElement(piece, "PointData")
        _vtk_array(cells, "connectivity", step.tets.ravel())
        _vtk_array(cells, "offsets", 4 * np.arange(1, len(step.tets) + 1, dtype=np.int64))
        _vtk_array(cells, "types", np.full(len(step.tets), _VTK_TETRA, dtype=np.uint8))
        for name, array in step.fields.items():
            _vtk_array(values, name, array)
        write_xml(root, folder / f"{i:04d}_{rank}.vtu")
        widths.append({name: array.shape[1] for name, array in step.fields.items()})
    return widths


def pvd_index(
    folder: Path, name: str, times: list[float], reports: list[list[dict[str, int]]]
) -> Element:
    """The index of all steps; several ranks' pieces are joined by a file in ``folder`` each."""
    index, collection = _vtk_file("Collection")
    for i, time in enumerate(times):
        file = f"{i:04d}_0.vtu" if len(reports) == 1 else f"{i:04d}.pvtu"
        SubElement(collection, "DataSet", timestep=repr(time), file=f"{name}/{file}")
        if len(reports) > 1:
            root, grid = _vtk_file("PUnstructuredGrid")
            SubElement(
                SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3"
            )
            values = SubElement(grid, "PPointData")
            for field, width in reports[0][i].items():
                SubElement(
                    values, "PDataArray", type="Float64", Name=field, NumberOfComponents=str(width)
                )
            for rank in range(len(reports)):
                SubElement(grid, "Piece", Source=f"{i:04d}_{rank}.vtu")
            write_xml(root, folder / file)
    return index


def write_hdf5(folder: Path, rank: int, steps: Iterable[Step]) -> list[dict[str, tuple[int, ...]]]:
    """One file for all steps, with numbers for names; returns the arrays' shapes at each."""
    shapes = []
    with need("h5py", "files").File(folder / f"{rank}.h5", "w") as file:
        for i, step in enumerate(steps):
            arrays = {"\0points": step.points, "\0tets": step.tets, **step.fields}
            for j, array in enumerate(arrays.values()):
                file[f"{i}/{j}"] = array
            shapes.append({name: array.shape for name, array in arrays.items()})
    return shapes


def xdmf_index(
    folder: Path, name: str, times: list[float], reports: list[list[dict[str, tuple[int, ...]]]]
) -> Element:
    """The index of all steps, each a collection of the ranks' pieces if there are several."""
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="series",
        GridType="Collection",
        CollectionType="Temporal",
    )
    for i, time in enumerate(times):
        step = SubElement(series, "Grid", Name=f"step {i}", GridType="Uniform")
        SubElement(step, "Time", Value=repr(time))
        if len(reports) > 1:
            step.attrib.update(GridType="Collection", CollectionType="Spatial")
        for rank, report in enumerate(reports):
            (_, (npoints, _)), (_, (ntets, _)), *fields = report[i].items()
            if not npoints:
                continue
            grid = (
                step
                if len(reports) == 1
                else SubElement(step, "Grid", Name=f"rank {rank}", GridType="Uniform")
            )
            nodes = [SubElement(grid, "Geometry", GeometryType="XYZ")]
            nodes.append(
                SubElement(
                    grid, "Topology", TopologyType="Tetrahedron", NumberOfElements=str(ntets)
                )
            )
            for field, (_, width) in fields:
                kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(width, "Matrix")
                nodes.append(
                    SubElement(grid, "Attribute", Name=field, AttributeType=kind, Center="Node")
                )
            for j, (node, shape) in enumerate(zip(nodes, report[i].values(), strict=True)):
                item = SubElement(
                    node,
                    "DataItem",
                    Format="HDF",
                    Precision="8",
                    Dimensions=" ".join(map(str, shape)),
                )
                item.set("NumberType", "Int" if j == 1 else "Float")
                item.text = f"{name}/{rank}.h5:/{i}/{j}"
    return root
