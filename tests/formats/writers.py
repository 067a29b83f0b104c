"""One part in every format: steel for x < 1, copper up to x = 3, and the wall x = 0 named hot.

`exports` are Gmsh's own. The formats that Gmsh does not write are written here.
"""

import gzip

import numpy as np
import skfem
from scipy.io import netcdf_file

from ..kit import ROOT

EXPORTS = ROOT / "tests" / "data" / "boxes"
PART = skfem.MeshTet.init_tensor([0, 1, 3], [0, 1], [0, 1])
PART = PART.with_subdomains({"steel": lambda x: x[0] < 1, "copper": lambda x: x[0] > 1})
PART = PART.with_boundaries({"hot": lambda x: x[0] == 0})
POINTS, CELLS, FACES = PART.p.T, PART.t.T, PART.facets.T[PART.boundaries["hot"]]
MATERIALS = 1 + (PART.p[0, PART.t].mean(axis=0) > 1)


def lines(*columns):
    rows = zip(*(np.reshape(c, (len(c), -1)).tolist() for c in columns), strict=True)
    return "".join(" ".join(str(x) for part in row for x in part) + "\n" for row in rows)


def netgen(path):
    text = (
        "mesh3d\ndimension\n3\ngeomtype\n0\n# surfnr bcnr domin domout np\nsurfaceelementsuv\n2\n"
        + lines([[7, 1, 1, 0, 3]] * 2, FACES + 1, np.full((2, 6), 0.5))
        + "volumeelements\n12\n"
        + lines(MATERIALS, [4] * 12, CELLS + 1)
        + f"points\n12\n{lines(POINTS)}"
        + "materials\n2\n1 steel\n2 copper\nbcnames\n1\n1\thot\nendmesh\n"
    )
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())


def mfem(path):
    path.write_text(
        "MFEM mesh v1.3\ndimension 3\nelements 12\n"
        + lines(MATERIALS, [4] * 12, CELLS).replace(" 4 ", " 4\n")
        + 'attribute_sets\n2\n"steel" 1 1\n"copper" 1 2\nboundary\n2\n'
        + lines([[5, 2]] * 2, FACES)
        + f'bdr_attribute_sets\n1\n"hot" 1 5\nvertices\n12\n3\n{lines(POINTS)}mfem_mesh_end\n'
    )


def exodus_arrays(points, blocks, side_sets):
    """``blocks`` maps a name to a type and its cells, and ``side_sets`` to elements and sides."""
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", np.transpose(points), strict=False)}
    for prefix, named in (("eb", blocks), ("ss", side_sets)):
        arrays[f"{prefix}_prop1"] = np.arange(1, len(named) + 1)
        arrays[f"{prefix}_status"] = np.ones(len(named), int)
        arrays[f"{prefix}_names"] = np.array(list(named), "S33").view("S1").reshape(-1, 33)
    for i, (_, cells) in enumerate(blocks.values(), 1):
        arrays[f"connect{i}"] = np.array(cells) + 1
    for i, (elements, sides) in enumerate(side_sets.values(), 1):
        arrays[f"elem_ss{i}"], arrays[f"side_ss{i}"] = np.array(elements), np.array(sides)
    return arrays


def write_exodus(path, points, blocks, side_sets):
    arrays = exodus_arrays(points, blocks, side_sets)
    types = {f"connect{i}": title for i, (title, _) in enumerate(blocks.values(), 1)}
    if path.suffix == ".exo":
        import h5py

        with h5py.File(path, "w") as file:
            file.update(arrays)
            for key, title in types.items():
                file[key].attrs["elem_type"] = np.bytes_(title)
        return
    with netcdf_file(path, "w") as file:
        for key, array in arrays.items():
            axes = [f"{key}_{i}" for i in range(array.ndim)]
            for axis, length in zip(axes, array.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(
                key, {"i": "i", "f": "d", "S": "c"}[array.dtype.kind], axes
            )
            variable[:] = array
            variable.elem_type = types.get(key, "")


def exodus(path):
    order = np.argsort(MATERIALS, kind="stable")
    cells = CELLS[order]
    on = POINTS[cells, 0] == 0
    elements = np.flatnonzero(on.sum(axis=1) == 3)
    sides = np.array([2, 3, 1, 4])[on[elements].argmin(axis=1)]  # by the vertex that is left out
    blocks = {"steel": ("TETRA", cells[:6]), "copper": ("tet4", cells[6:])}
    write_exodus(path, POINTS, blocks, {"hot": (elements + 1, sides)})


def calculix(path):
    """With a node set for the wall, and the nodes in a file of their own."""
    nodes = path.with_name("nodes.msh")
    nodes.write_text("*NODE\n" + lines(range(101, 113), POINTS).replace(" ", ", "))
    text = f"*include, input={nodes.name}\n"
    for number, name in enumerate(("steel", "copper"), 1):
        cells = np.flatnonzero(number == MATERIALS)
        text += f"*Element, type=DC3D4, elset={name}\n"
        text += lines(cells + 1, CELLS[cells] + 101).replace(" ", ",")
    path.write_text(text + "*NSET,NSET=hot\n" + lines(np.unique(FACES) + 101))


def host(path):
    PART.save(
        path,
        **{"file_format": "gmsh22", "binary": "binary" in path.name}
        if path.suffix == ".msh"
        else {},
    )


WRITERS = {
    "part.vol": netgen,
    "part.vol.gz": netgen,
    "mfem.mesh": mfem,
    "part.e": exodus,
    "part.exo": exodus,
    "calculix.inp": calculix,
    "host.vtu": host,
    "host.msh": host,
    "host_binary.msh": host,
}
NAMES = sorted([*WRITERS, *(path.name for path in EXPORTS.iterdir() if "all" not in path.name)])


def written(name, folder):
    path = folder / name
    if name in WRITERS:
        WRITERS[name](path)
    else:
        path.write_bytes((EXPORTS / name).read_bytes())
    return path
