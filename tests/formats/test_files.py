"""Saving and loading 4D meshes."""

import codecs
import io
import zipfile

import numpy as np
import pytest

from skfem_cubpyr import MeshHybrid4D, RefPentatope

from ..kit import (
    ROOT,
    areas,
    four_types,
    grid,
    jiggled,
    patch_defect,
    sample_file,
    tetrahedra,
    three_types,
)

NAME = 'a/b <&> "ü"'


def version_1_mesh():
    mesh = MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1]).with_subdomains(
        {NAME: [1], "none": []}
    )
    return mesh.with_boundaries({NAME: lambda x: x[0] == 1}, boundaries_only=False).refined([0])


@pytest.mark.parametrize(
    "make",
    [
        version_1_mesh,
        three_types,
        lambda: jiggled(four_types(), 0.02),
        lambda: tetrahedra(1).refined(1).refined([5]),
    ],
)
def test_a_saved_mesh_loads_equal_and_refines_alike(make, tmp_path):
    mesh, path = make(), tmp_path / "Netz é.NPZ"
    mesh.save(path)
    loaded = MeshHybrid4D.load(path)
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path) as archive:
        assert archive["version"] == 5
    assert loaded == mesh != mesh.scaled(2.0)
    assert loaded.refined(1) == mesh.refined(1)
    assert loaded.refined([30]) == mesh.refined([30])


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    grid(1).save(tmp_path / "m.npz")

    def full(stream, *arguments, **options):
        stream.write(b"PK")
        raise OSError("disk full")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="disk full"):
        grid(2).save(tmp_path / "m.npz")
    assert [MeshHybrid4D.load(path) for path in tmp_path.iterdir()] == [grid(1)]
    with pytest.raises(ValueError, match="save_time_series"):
        grid(1).save(tmp_path / "m.vtk")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 6}, "version 6.*Upgrade"),
        ({"format": "other"}, "no mesh"),
        ({"p": np.array([None])}, "pickled"),
        ({"p": None}, "'p' is missing"),
        ({"subdomain_0": np.array([10**6])}, "out of range"),
        ({"boundary_0": np.array([[168], [7]])}, "out of range"),
        ({"red_parent": np.zeros(3, int)}, "wrong shape"),
    ],
)
def test_bad_archives(change, message, tmp_path):
    with np.load(ROOT / "tests" / "data" / "a9b3110" / "mesh_version1.npz") as archive:
        arrays = {
            key: value for key, value in (dict(archive) | change).items() if value is not None
        }
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        MeshHybrid4D.load(tmp_path / "m.npz")


def test_cut_off_and_boastful_archives(tmp_path):
    path, header = tmp_path / "m.npz", io.BytesIO()
    path.write_bytes((ROOT / "tests" / "data" / "a9b3110" / "mesh_version1.npz").read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut off"):
        MeshHybrid4D.load(path)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (4, 10**13)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("p.npy", header.getvalue())
    with pytest.raises(ValueError, match="claims more"):
        MeshHybrid4D.load(path)


def mfem_text(geometry=8):
    mesh = grid(1).to_pentatopes()
    cells = [
        f"{1 + i % 2} {geometry} " + " ".join(map(str, t))
        for i, t in enumerate(mesh.cells[RefPentatope].T)
    ]
    facets = ["4 4 " + " ".join(map(str, f)) for f in mesh.facets.T[mesh.boundaries["final"]]]
    points = [" ".join(map(str, x)) for x in mesh.p.T]
    return "\n".join(
        [
            "MFEM mesh v1.0",
            "dimension",
            "4",
            "elements",
            "24",
            *cells,
            "boundary",
            "6",
            *facets,
            "vertices",
            "16",
            "4",
            *points,
        ]
    )


@pytest.mark.parametrize("geometry", [6, 7, 8])
def test_mfem(geometry, tmp_path):
    text = mfem_text(geometry).replace("\n", " # note\r\n\r\n")
    (tmp_path / "m.MESH").write_bytes(codecs.BOM_UTF8 + text.encode())
    mesh = MeshHybrid4D.load(tmp_path / "m.MESH")
    assert np.array_equal(mesh.boundaries["4"], mesh.boundaries["final"])
    assert mesh.volumes()[mesh.subdomains["2"]].sum() == pytest.approx(0.5)


def test_mfems_own_cube():
    mesh = MeshHybrid4D.load(sample_file("cube4d_24.MFEM"))
    for level in (mesh, mesh.refined(1)):
        assert level.is_valid(raise_=True)
        assert level.volumes().sum() == pytest.approx(1)
        assert [areas(level)[name] for name in "135"] == pytest.approx([1, 6, 1])
        assert patch_defect(level, 2) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("\n24\n", "\n24000000000\n"), "claims 24000000000 elements"),
        (lambda text: text[:-8], "cut off"),
        (lambda text: text[:200], "cut off"),
        (lambda text: text.replace("v1.0", "v2.0"), "version"),
        (lambda text: text.replace("dimension\n4", "dimension\n3"), "dimension is 3"),
        (lambda text: text.replace("4 4 8", "4 4 3"), "no facet"),
        (lambda text: "$MeshFormat", "init_extruded"),
        (lambda text: "", "empty"),
    ],
)
def test_bad_mfem_files(change, message, tmp_path):
    (tmp_path / "m.mesh").write_text(change(mfem_text()))
    with pytest.raises(ValueError, match=message):
        MeshHybrid4D.load(tmp_path / "m.mesh")
