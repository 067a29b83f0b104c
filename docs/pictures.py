"""Draw the manual's pictures into docs/images: ``python run.py pictures [NAME ...]``.

A name is an example's, or one of `DRAWINGS`. With no names, all are drawn, which takes minutes.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import skfem_cubpyr as cp
from skfem_cubpyr.visuals import plot_mesh

DOCS = Path(__file__).resolve().parent
EXAMPLES = {path.stem: path for path in sorted((DOCS.parent / "examples").glob("*.py"))}
COLOURS = {  # those of plot_mesh
    cp.RefTesseract: "#c6dbef",
    cp.RefCubicPyramid: "#f6c26b",
    cp.RefBipentatope: "#8fd0b2",
    cp.RefPentatope: "#e3a7c6",
}


def four_cells():
    """Each cell's edges in perspective: what is later is nearer to the middle."""
    figure, axes = plt.subplots(1, 4, figsize=(9, 2.9), layout="constrained")
    view = np.array([[0.94, 0.42, 0], [-0.12, 0.3, 0.95]])
    bases = "a 4-cube", "a cube and 1 apex", "a square and 2 apexes", "an edge and 3 apexes"
    for ax, ref, k, base in zip(axes, COLOURS, (4, 3, 2, 1), bases, strict=True):
        x = ref.p - ref.p[:, ref.p[3] == ref.p[3].min()].mean(axis=1, keepdims=True)
        if ref is cp.RefBipentatope:
            x = x[[0, 2, 1, 3]]  # lay its square flat
        elif ref is cp.RefPentatope:
            x[:3] = [[1, 0.1, 0.5], [0, 1.5, 0.3], [0, 0, 0.9]] @ x[:3]  # no edge behind another
        flat = view @ x[:3] / (1 + 2.2 * x[3] / x[3].max())
        for edge in ref.faces(1):
            in_cube = max(edge) < 2**k
            ax.plot(*flat[:, edge], color="#333333" if in_cube else "C3", linewidth=0.8 + in_cube)
        ax.plot(*flat[:, : 2**k], "o", color=COLOURS[ref], markeredgecolor="#333333")
        ax.plot(*flat[:, 2**k :], "o", color="C3")
        ax.set_title(f"{ref.name}\n{base}", fontsize="medium")
        ax.set_aspect("equal", "datalim")
        ax.axis("off")
    return figure


def refined_pyramid():
    """The children of the reference pyramid at four instants, where each one is a box."""
    pyramid = cp.RefCubicPyramid
    mesh = cp.MeshHybrid4D(pyramid.p, {pyramid: pyramid.t}).refined(1)
    figure, span = plt.figure(figsize=(9, 2.9), layout="constrained"), (-1.2, 1.2)
    for panel, time in enumerate((-0.95, -0.75, -0.55, -0.3), 1):
        lows, highs, colours = [], [], []
        for ref, cells in mesh.cells.items():
            for cell in cells.T:
                a, b = mesh.p[:, cell[np.transpose(ref.faces(1))]].swapaxes(0, 1)
                is_cut = (a[3] - time) * (b[3] - time) < 0
                if is_cut.any():
                    a, b = a[:, is_cut], b[:, is_cut]
                    corners = (a + (time - a[3]) / (b[3] - a[3]) * (b - a))[:3]
                    lows.append(corners.min(axis=1))
                    highs.append(corners.max(axis=1))
                    colours.append(COLOURS[ref])
        low, high = np.transpose(lows), np.transpose(highs)
        apart = 0.3 * np.sign((low + high).round(9))
        ax = figure.add_subplot(1, 4, panel, projection="3d", proj_type="ortho")
        ax.bar3d(*(low + apart), *(high - low), colours, shade=False, edgecolor="#333333", lw=0.5)
        ax.set(title=f"t = {time}", xlim=span, ylim=span, zlim=span, box_aspect=(1, 1, 1))
        ax.view_init(22, -62)
        ax.axis("off")
    handles = [plt.Rectangle((0, 0), 1, 1, color=COLOURS[ref]) for ref in mesh.cells]
    labels = [f"{cells.shape[1]} {ref.plural}" for ref, cells in mesh.cells.items()]
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def closure():
    axis = np.linspace(0, 1, 4)
    mesh = cp.MeshHybrid4D.init_tensor(axis, axis, [0, 1 / 3], [0, 1 / 3])
    once = mesh.refined(lambda x: x[:2].max(axis=0) < 1 / 3)
    twice = once.refined(lambda x: x[:2].max(axis=0) < 1 / 6)
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
    titles = "a grid", "its corner refined once", "and twice"
    for ax, shown, title in zip(axes, (mesh, once, twice), titles, strict=True):
        plot_mesh(shown, [0.1666], ("z", 0.1665), axes=[ax], legend=shown is twice)
        ax.set(title=title, ylabel="y", xticks=[], yticks=[])
    return figure


def leaning_slabs():
    """The plane of x and t through a source's path, without and with sliding."""

    def path(t):
        return 2.5 + 3 * t, 2, 0

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for ax, slide, nslabs in zip(axes, (False, True), (3, 1), strict=True):
        times, nvertices = np.linspace(0, 1, nslabs + 1), 0
        for i in range(nslabs):
            slab = cp.MeshHybrid4D.init_tensor(range(9), range(5), range(3), times[i : i + 2])
            slab = slab.refined_near(path, 0.12, 3, slide=slide)
            nvertices += slab.nvertices
            time_upwards = cp.MeshHybrid4D(slab.p[[0, 3, 2, 1]], slab.cells)
            plot_mesh(time_upwards, [2.001], ("z", 0.001), axes=[ax], legend=slide)
        ax.plot(path(times)[0], times, color="C3", linewidth=2)
        title = "one slab that leans" if slide else "three upright slabs"
        ax.set(title=f"{title}: {nvertices:,} vertices", ylabel="t", ylim=(0, 1), aspect="auto")
    return figure


DRAWINGS = {draw.__name__: draw for draw in (four_cells, refined_pyramid, closure, leaning_slabs)}


def keep(picture):
    """Copy a picture into docs/images, in 256 colours so that it stays small."""
    small = Image.open(picture).convert("RGB").quantize(256, kmeans=1)
    small.save(DOCS / "images" / picture.name, optimize=True)


def main(*names):
    known = [*DRAWINGS, *EXAMPLES]
    if not set(names) <= set(known):
        sys.exit(f"The pictures are: {', '.join(known)}.")
    for name in names or known:
        with TemporaryDirectory() as folder:
            picture = Path(folder, f"{name}.png")
            if name in DRAWINGS:
                DRAWINGS[name]().savefig(picture, dpi=120)
            else:
                subprocess.run([sys.executable, EXAMPLES[name]], cwd=folder, check=True)
            keep(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
