"""Every reader accounts for every cell and set: it is read, or a message names it.

A model is a random list of cells that lie apart, each with the number of its group.
"""

import warnings
from collections import Counter
from typing import NamedTuple

import h5py
import meshio
import numpy as np
import pytest
import pyvista as pv

from skfem_cubpyr.meshing.spatial_mesh import listing_of

from .test_space_files import read, volumes, walls
from .writers import lines, write_exodus

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
TRIANGLE = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
# The corners, the volume, and the kind and the area of the face z = 0.
SOLIDS = {
    "tetra": ([*TRIANGLE, [0, 0, 1]], 1 / 6, "triangle", 1 / 2),
    "wedge": ([*TRIANGLE, *np.add(TRIANGLE, [0, 0, 1])], 1 / 2, "triangle", 1 / 2),
    "hexahedron": ([*SQUARE, *np.add(SQUARE, [0, 0, 1])], 1, "quad", 1),
}
KINDS = ("line", "triangle", "quad", "tetra", "wedge", "hexahedron")
# Groups of solids, of their faces, of a shell and a beam that lie on no solid, and of nothing.
VOLUMES, WALLS, SHELL, BEAM, EMPTY = range(1, 41), range(41, 81), 81, 82, 83
GROUPS = range(1, EMPTY + 1)


class Cell(NamedTuple):
    kind: str
    nodes: list[int]  # from 1
    group: int


def model(rng):
    """The points, the cells, and the size of each group of solids or of faces."""
    points = [[0, 5, 0], [1, 5, 0], [0, 6, 0]]
    cells = [Cell("triangle", [1, 2, 3], SHELL), Cell("line", [1, 2], BEAM)]
    sizes = Counter()
    for i in range(150):
        kind = str(rng.choice(list(SOLIDS))) if i < 100 else "tetra"
        corners, volume, face, area = SOLIDS[kind]
        scale = rng.integers(1, 4)
        nodes = list(range(len(points) + 1, len(points) + 1 + len(corners)))
        points += (scale * np.array(corners) + [4 * i, 0, 0]).tolist()
        cells.append(Cell(kind, nodes, int(rng.choice(VOLUMES))))
        sizes[cells[-1].group] += volume * scale**3
        if i < 100:
            cells.append(Cell(face, nodes[: 3 + (face == "quad")], int(rng.choice(WALLS))))
            sizes[cells[-1].group] += area * scale**2
    return np.array(points, float), cells, sizes


def dimension(group):
    return 1 if group == BEAM else 3 if group in VOLUMES else 2


def rows(cells, layout, codes, separator=" "):
    """``layout`` makes a row of the label i, the code of the kind, the group and the nodes."""
    code_of = dict(zip(KINDS, codes.split(), strict=True))
    return "".join(
        layout.format(i=i, code=code_of[kind], g=group, n=len(nodes))
        + separator.join(map(str, nodes))
        + "\n"
        for i, (kind, nodes, group) in enumerate(cells, 1)
    )


def from_zero(cells):
    return [cell._replace(nodes=[node - 1 for node in cell.nodes]) for cell in cells]


def numbered(points):
    return lines(range(1, len(points) + 1), points)


def gmsh(path, points, cells, binary=False):
    names = "".join(f'{dimension(g)} {g} "g{g}"\n' for g in GROUPS)
    nodes = numbered(points).encode()
    elements = rows(cells, "{i} {code} 2 {g} 1 ", "1 2 3 4 6 5").encode()
    if binary:
        nodes = np.rec.fromarrays(
            [range(1, len(points) + 1), *points.T], "<i4,<f8,<f8,<f8"
        ).tobytes()
        words = rows(cells, "{code} 1 2 {i} {g} 1 ", "1 2 3 4 6 5").split()
        elements = np.array(words, "<i4").tobytes()
    path.write_bytes(
        b"$MeshFormat\n2.2 %b\n$EndMeshFormat\n" % (b"1 8\n\1\0\0\0" if binary else b"0 8")
        + f"$PhysicalNames\n{len(GROUPS)}\n{names}$EndPhysicalNames\n".encode()
        + b"$Nodes\n%d\n%b\n$EndNodes\n" % (len(points), nodes)
        + b"$Elements\n%d\n%b\n$EndElements\n" % (len(cells), elements)
    )


def binary_gmsh(*given):
    gmsh(*given, binary=True)


def abaqus(path, points, cells):
    layout = "*ELEMENT,TYPE={code},ELSET=g{g}\n{i},"
    path.write_text(
        f"*NODE\n{numbered(points).replace(' ', ',')}"
        + rows(cells, layout, "T3D2 S3 S4 C3D4 C3D6 C3D8", ",")
        + "".join(f"*ELSET,ELSET=g{g}\n" for g in GROUPS)
    )


def nastran(path, points, cells):
    path.write_text(
        "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(points, 1))
        + "".join(f'$ Pset: "g{g}" will be imported as: "psolid.{g}"\n' for g in GROUPS)
        + rows(cells, "{code},{i},{g},", "CROD CTRIA3 CQUAD4 CTETRA CPENTA CHEXA", ",")
    )


def unv(path, points, cells):
    nodes = lines(range(1, len(points) + 1), [[1, 1, 11]] * len(points), points)
    elements = rows(cells, "{i} {code} 1 1 7 {n}\n", "11 91 94 111 112 115")
    groups = ""
    for g in GROUPS:
        members = [f"8 {i} 0 0" for i, cell in enumerate(cells, 1) if cell.group == g]
        groups += f"{g} 0 0 0 0 0 0 {len(members)}\ng{g}\n"
        groups += "".join(" ".join(members[i : i + 2]) + "\n" for i in range(0, len(members), 2))
    datasets = {2411: nodes, 2412: elements.replace(" 7 2\n", " 7 2\n0 1 1\n"), 2467: groups}
    path.write_text("".join(f"    -1\n{key}\n{text}    -1\n" for key, text in datasets.items()))


def mfem(path, points, cells):
    text = "MFEM mesh v1.3\ndimension 3\n"
    for title, sets, dim in (("elements", "", 3), ("boundary", "bdr_", 2)):
        chosen = [cell for cell in from_zero(cells) if max(dimension(cell.group), 2) == dim]
        names = [f'"g{g}" 1 {g}\n' for g in GROUPS if max(dimension(g), 2) == dim]
        text += f"{title} {len(chosen)}\n" + rows(chosen, "{g} {code} ", "1 2 3 4 6 5")
        text += f"{sets}attribute_sets {len(names)}\n{''.join(names)}"
    path.write_text(f"{text}vertices {len(points)} 3\n{lines(points)}")


def netgen(path, points, cells):
    text = f"mesh3d\ndimension\n3\npoints\n{len(points)}\n{lines(points)}"
    for title, layout, dim in (("volume", "{g} {n} ", 3), ("surface", "1 {g} 1 0 {n} ", 2)):
        chosen = [cell for cell in cells if dimension(cell.group) == dim]
        text += f"{title}elements\n{len(chosen)}\n" + rows(chosen, layout, "- " * 6)
    for title, dim in (("materials", 3), ("bcnames", 2), ("cd2names", 1)):
        names = [f"{g} g{g}\n" for g in GROUPS if dimension(g) == dim]
        text += f"{title}\n{len(names)}\n{''.join(names)}"
    path.write_text(text)


def su2(path, points, cells):
    layout = "{code} ", "3 5 9 10 13 12"
    solids = [cell for cell in from_zero(cells) if cell.group in VOLUMES]
    text = f"NDIME= 3\nNELEM= {len(solids)}\n{rows(solids, *layout)}"
    text += f"NPOIN= {len(points)}\n{lines(points)}"
    for g in GROUPS[len(VOLUMES) :]:
        faces = [cell for cell in from_zero(cells) if cell.group == g]
        text += f"MARKER_TAG= g{g}\nMARKER_ELEMS= {len(faces)}\n{rows(faces, *layout)}"
    path.write_text(text)


def by_kind(cells):
    return {kind: [cell for cell in cells if cell.kind == kind] for kind in KINDS}


def medit(path, points, cells):
    text = f"MeshVersionFormatted 2\nDimension 3\nVertices {len(points)}\n"
    text += lines(points, [0] * len(points))
    titles = ("Edges", "Triangles", "Quadrilaterals", "Tetrahedra", "Prisms", "Hexahedra")
    for title, alike in zip(titles, by_kind(cells).values(), strict=True):
        text += f"{title} {len(alike)}\n" + lines([[*c.nodes, c.group] for c in alike])
    path.write_text(text)


def exodus(path, points, cells):
    """A block for each cell, so that names repeat."""
    titles = dict(zip(KINDS, ("BAR2", "TRI3", "SHELL4", "TETRA", "WEDGE", "HEX8"), strict=True))
    blocks = {i: (titles[cell.kind], [cell.nodes]) for i, cell in enumerate(from_zero(cells))}
    write_exodus(path.with_suffix(".exo"), points, blocks, {})
    with h5py.File(path.with_suffix(".exo").rename(path), "a") as file:
        names = [f"g{g}" for g in (*(cell.group for cell in cells), *GROUPS)]
        del file["eb_names"], file["eb_prop1"]
        file["eb_names"] = np.array(names, "S33").view("S1").reshape(-1, 33)
        file["eb_prop1"] = np.arange(len(names))


def as_meshio(points, cells, key, sign=1):
    blocks = by_kind(from_zero(cells))
    tags = [[sign * cell.group for cell in alike] for alike in blocks.values()]
    nodes = [(kind, [cell.nodes for cell in alike]) for kind, alike in blocks.items()]
    return meshio.Mesh(points, nodes, cell_data={key: tags})


def med(path, points, cells):
    mesh = as_meshio(points, cells, "cell_tags", -1)
    mesh.cell_tags = {-g: [f"g{g}"] for g in GROUPS}
    mesh.write(path, "med")


def vtu(path, points, cells):
    as_meshio(points, cells, "group").write(path, "vtu")


def vtk_with_texts(path, points, cells):
    codes = dict(zip(KINDS, (3, 5, 9, 10, 13, 12), strict=True))
    nodes = [n for cell in from_zero(cells) for n in (len(cell.nodes), *cell.nodes)]
    grid = pv.UnstructuredGrid(nodes, [codes[cell.kind] for cell in cells], points)
    grid.cell_data["group"] = [f"g{cell.group}" for cell in cells]
    grid.save(path.with_suffix(".vtk"))
    path.with_suffix(".vtk").rename(path)


# The formats in which a set may be empty.
DECLARING = [gmsh, binary_gmsh, abaqus, unv, mfem, netgen, su2, exodus, med]


@pytest.mark.slow
@pytest.mark.parametrize("write", [*DECLARING, nastran, medit, vtu, vtk_with_texts])
@pytest.mark.parametrize("seed", range(2))
def test_every_cell_and_set_is_read_or_named(write, seed, tmp_path):
    points, cells, sizes = model(np.random.default_rng(seed))
    write(tmp_path / "a", points, cells)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(ValueError, match=r"lie on no 3D cell.*ignore=.*'shells'") as refusal:
            read(tmp_path / "a")
        mesh = read(tmp_path / "a", ignore=["shells", "lines"])
    said = " ".join([str(refusal.value), *(str(warning.message) for warning in caught)])
    found = volumes(mesh) | walls(mesh)
    prefix = "" if write in (medit, vtu) else "g"
    assert mesh.volumes().sum() == pytest.approx(sum(sizes[g] for g in VOLUMES))
    for group in GROUPS[len(VOLUMES) :] if write is su2 else GROUPS:
        name = f"{prefix}{group}"
        assert found.get(name, 0) == pytest.approx(sizes[group])
        if group == BEAM and not prefix:
            assert "1 lines or beams" in said
        elif group in (SHELL, BEAM) or write in DECLARING:
            assert (f"'{name}'" in said) == (sizes[group] == 0)


@pytest.mark.parametrize("write", [gmsh, binary_gmsh, unv, mfem, nastran])
def test_interleaved_cells_make_one_block_for_each_kind(write, tmp_path):
    """Later steps go block by block, which is slow if each run of cells is one."""
    points, cells, _ = model(np.random.default_rng(0))
    write(tmp_path / "a", points, cells)
    found = [(block.kind, len(block.nodes)) for block in listing_of(tmp_path / "a", None).blocks]
    assert sorted(found) == sorted(Counter(cell.kind for cell in cells).items())


@pytest.mark.parametrize("write", [gmsh, medit])
def test_a_shell_with_no_name_is_refused_too(write, tmp_path):
    points, cells, _ = model(np.random.default_rng(0))
    write(tmp_path / "a", points, [cell._replace(group=0) for cell in cells])
    with (
        warnings.catch_warnings(),
        pytest.raises(ValueError, match=r"some with no name.*ignore=\['lines', 'shells'\]"),
    ):
        warnings.simplefilter("ignore")  # of the names that no cell has now
        read(tmp_path / "a", ignore="lines")
