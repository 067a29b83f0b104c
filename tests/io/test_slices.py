"""Slices, time series as VTK reads them, and pictures."""

import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from skfem import Basis, ElementTetP1, ElementVector, FacetBasis

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, save_time_series, time_slice
from skfem_cubpyr.io import paraview
from skfem_cubpyr.visuals import plot_mesh, plot_solution

from ..kit import four_types, half, jiggled, shuffled, three_types

NAME = 'T <&> "a/b" é'


def linear(x, t):
    return 1 + x[0] - 2 * x[1] + 3 * x[2] + 5 * t


@pytest.mark.parametrize(
    "make",
    [
        three_types,
        lambda: shuffled(four_types()),
        lambda: jiggled(four_types(), 0.04, inside_only=True),
    ],
)
@pytest.mark.parametrize("t", [0, 1e-7, 0.25, 0.1 + 0.2, 0.5, 0.5 + 1e-16, 0.77, 1])
def test_slices_fill_the_domain_conform_and_keep_linear_fields(make, t):
    basis = Basis(make(), ElementHybrid4D(2))
    mesh, values = time_slice(basis, linear(basis.doflocs, basis.doflocs[3]), t)
    assert abs(values - linear(mesh.p, t)).max() < 1e-10
    volumes = np.linalg.det((mesh.p[:, mesh.t[1:]] - mesh.p[:, mesh.t[:1]]).T) / 6
    assert volumes.sum() == pytest.approx(2, abs=1e-10)
    a, b, c = mesh.p[:, mesh.facets[:, mesh.boundary_facets()]].T.swapaxes(0, 1)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(10)


def test_a_moving_domain_and_other_fields():
    mesh = half(0).morphed(lambda x: x[0] * (1 + x[3]))
    basis = Basis(mesh, ElementVector(ElementHybrid4D(1), 2))
    cut, values = time_slice(basis, basis.project(lambda x: x[:2]), 0.3)
    assert Basis(cut, ElementTetP1()).dx.sum() == pytest.approx(1.3)
    assert values == pytest.approx(cut.p[:2])
    broken = Basis(half(0), cp.ElementOrthonormal4D(0))
    cut, values = time_slice(broken, broken.project(lambda x: x[0] > 0.5), 0.3)
    assert np.ptp(values[cut.t], axis=0).max() < 1e-12
    assert FacetBasis(cut, ElementTetP1()).dx.sum() > 7
    for t in (-0.1, 1.001, np.nan):
        with pytest.raises(ValueError, match=r"outside the mesh's span, 0.0 to 1.0"):
            time_slice(basis, basis.zeros(), t)


def read_series(path):
    """The time, points, cell count and fields of each step, through VTK's readers."""
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import vtk_to_numpy

    def unpacked(time, grid):
        if grid.IsA("vtkMultiBlockDataSet"):
            joined = vtk.vtkAppendFilter()
            for i in range(grid.GetNumberOfBlocks()):
                joined.AddInputData(grid.GetBlock(i))
            joined.Update()
            grid = joined.GetOutput()
        sizes = vtk.vtkCellSizeFilter()
        sizes.SetInputData(grid)
        sizes.Update()
        data, volume = (
            grid.GetPointData(),
            vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).sum(),
        )
        fields = {
            data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
            for i in range(data.GetNumberOfArrays())
        }
        return time, vtk_to_numpy(grid.GetPoints().GetData()).T.copy(), volume, fields

    if path.suffix == ".pvd":
        for entry in ElementTree.parse(path).iter("DataSet"):
            parallel = entry.get("file").endswith(".pvtu")
            reader = (
                vtk.vtkXMLPUnstructuredGridReader()
                if parallel
                else vtk.vtkXMLUnstructuredGridReader()
            )
            reader.SetFileName(str(path.parent / entry.get("file")))
            reader.Update()
            yield unpacked(float(entry.get("timestep")), reader.GetOutput())
        return
    reader = vtk.vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for time in reader.GetOutputInformation(0).Get(
        vtk.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    ):
        reader.UpdateTimeStep(time)
        yield unpacked(time, reader.GetOutputDataObject(0))


@pytest.mark.parametrize("name", ["run é&.pvd", "run é&.xdmf", "plain"])
@pytest.mark.slow
def test_vtk_reads_the_series(name, tmp_path):
    basis, times = Basis(four_types(), ElementHybrid4D(1)), [0, 0.3, 0.5, 1]
    u = linear(basis.doflocs, basis.doflocs[3])
    steps = list(
        read_series(save_time_series(tmp_path / name, basis, {NAME: u, "twice": 2 * u}, times))
    )
    assert [step[0] for step in steps] == times
    for time, x, volume, fields in steps:
        assert volume == pytest.approx(2)
        assert fields[NAME] == pytest.approx(linear(x, time)) == fields["twice"] / 2
    flow = Basis(basis.mesh, ElementVector(basis.elem, 3))
    _, x, _, fields = next(
        read_series(
            save_time_series(tmp_path / name, flow, {"x": flow.project(lambda x: x[:3])}, [0.2, 1])
        )
    )
    assert pytest.approx(x, abs=1e-10) == fields["x"].T


def test_a_refused_or_failed_series_changes_nothing(tmp_path, monkeypatch):
    basis, path = Basis(half(0), ElementHybrid4D(1)), tmp_path / "run.pvd"
    save_time_series(path, basis, {"u": basis.zeros()}, [0, 1])
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    for target, fields, times, message in [
        (path, {"u": basis.ones()}, [0, 2], "outside"),
        (path, {"u": basis.ones()}, [1, 0], "increase"),
        (path, {"u": np.ones(3)}, [0], "'u' has shape"),
        (path, {"u": 1j * basis.ones()}, [0], "complex"),
        (path, {"a\0": basis.ones()}, [0], "control characters"),
        (path.with_suffix(".png"), {"u": basis.ones()}, [0], ".pvd or .xdmf"),
    ]:
        with pytest.raises(ValueError, match=message):
            save_time_series(target, basis, fields, times)
    write = paraview.write_xml
    monkeypatch.setattr(
        paraview,
        "write_xml",
        lambda root, file: 1 / 0 if "0001" in file.name else write(root, file),
    )
    with pytest.raises(ZeroDivisionError):
        save_time_series(path, basis, {"u": basis.ones()}, [0, 1])
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


def test_pictures():
    basis = Basis(
        three_types().remove_elements(lambda x: (x[:2] < 0.5).all(axis=0)), ElementHybrid4D(1)
    )
    figure = plot_solution(basis, basis.doflocs[0] + basis.doflocs[3], [0, 0.6], resolution=8)
    picture = figure.axes[1].images[0].get_array()
    assert picture[-1].data == pytest.approx(0.6 + np.arange(0.125, 2, 0.25))
    assert picture.mask.sum() == 8
    for plane, expected in ((("z", 0.3), 1.75), (("x", 0.0), 0.5)):
        triangles = plot_mesh(basis.mesh, [0.2, 1], plane).axes[0].collections[0].get_paths()
        assert sum(
            abs(np.linalg.det(t.vertices[1:3] - t.vertices[0])) for t in triangles
        ) / 2 == pytest.approx(expected)
    outlines = plot_mesh(cp.MeshHybrid4D(), 0.3).axes[0].collections[1].get_segments()
    assert np.linalg.norm(np.diff(outlines, axis=1), axis=2).sum() == pytest.approx(4)
    with pytest.raises(ValueError, match=r"z = 3.0 is outside"):
        plot_mesh(basis.mesh, 0, ("z", 3))
    plt.close("all")


def test_a_missing_extra_names_its_command(monkeypatch):
    for module in ("matplotlib.pyplot", "mpi4py.MPI"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "skfem-cubpyr\[pictures\]"'):
        plot_mesh(half(0), 0)
    with pytest.raises(ImportError, match=r"skfem-cubpyr\[clusters\].*PETSc"):
        half(0).distribute()


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.parametrize("width", [2, 3, 4, 6, 9, 16])
def test_fields_of_any_width(suffix, width, tmp_path):
    basis = Basis(cp.MeshHybrid4D(), ElementVector(ElementHybrid4D(1), width))
    u = basis.doflocs[0] + np.arange(basis.N) % width
    ((_, x, _, fields),) = read_series(
        save_time_series(tmp_path / f"a.{suffix}", basis, {"u": u}, 1)
    )
    assert fields["u"] == pytest.approx(x[0, :, None] + np.arange(width))


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.parametrize("stem", [" a", "Ätna", "a:b|c", "熱"])
def test_any_file_name_and_an_empty_step(suffix, stem, tmp_path):
    if sys.platform == "win32" and ":" in stem:
        pytest.skip("Windows has no such names")
    mesh = cp.MeshHybrid4D.init_tensor(*[[0, 1]] * 3, [0, 1, 2, 3]).restrict([0, 2])
    basis = Basis(mesh, ElementHybrid4D(1))
    path = save_time_series(tmp_path / f"{stem}.{suffix}", basis, {"u": basis.ones()}, [0, 1.5, 3])
    assert [step[2] for step in read_series(path)] == pytest.approx([1, 0, 1])


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_an_interrupt_leaves_the_older_series_whole(suffix, tmp_path, monkeypatch):
    basis = Basis(cp.MeshHybrid4D(), ElementHybrid4D(1))
    path = save_time_series(tmp_path / f"a.{suffix}", basis, {"u": basis.ones()}, [0, 0.5, 1])
    make_step = paraview.Step

    def interrupted(time, *arrays):
        if time > 0.7:
            raise KeyboardInterrupt
        return make_step(time, *arrays)

    monkeypatch.setattr(paraview, "Step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_time_series(path, basis, {"u": 2 * basis.ones()}, [0, 0.5, 1])
    assert [step[3]["u"].max() for step in read_series(path)] == [1, 1, 1]
