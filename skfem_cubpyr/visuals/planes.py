"""A plane of the solution, or of the mesh, at several times side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import whole_number
from .._runtime.support import need
from ..assembly.basis import HybridBasis
from ..assembly.probes import values_at
from ..geometry.locate import locate
from ..geometry.slicing import crossings, cut_simplices, slice_at, snapped
from ..io.slices import checked_basis
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import comm_of, data_of
from ..reference.refdoms import REFDOMS
from ..topology.cells import number_columns, sorted_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesGrid: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Plane = tuple[str, float | None]
_COLOURS = np.array(["#c6dbef", "#f6c26b", "#8fd0b2", "#e3a7c6"])  # by cell type


class _Panels:
    """One set of axes for each time, on the two spatial directions that lie in the plane."""

    def __init__(self, mesh: MeshHybrid4D, times: ArrayLike, plane: Plane, axes: AxesGrid) -> None:
        if not isinstance(mesh, MeshHybrid4D) or comm_of(mesh) is not None:
            raise TypeError("Pictures need a whole 4D mesh; for a part, use save_time_series.")
        if not isinstance(plane, tuple) or len(plane) != 2 or plane[0] not in ("x", "y", "z"):
            raise ValueError(
                f"plane must be an axis and a value, such as ('z', 0.5), not {plane!r}."
            )
        self.normal = "xyz".index(plane[0])
        middle = np.mean(data_of(mesh).span(self.normal))
        self.level = float(middle if plane[1] is None else plane[1])
        self.shown = [axis for axis in range(3) if axis != self.normal]
        self.spans = [data_of(mesh).span(axis) for axis in self.shown]
        self.times = np.atleast_1d(np.asarray(times, dtype=float))
        for axis, value in [(self.normal, self.level), *((3, time) for time in self.times)]:
            snapped(self.times, value, data_of(mesh).span(axis), "xyzt"[axis])
        if axes is None:
            aspect = np.clip(np.ptp(self.spans[1]) / np.ptp(self.spans[0]), 0.3, 1.6)
            size = (3 * len(self.times) + 1, 2.8 * aspect + 1)
            axes = need("matplotlib.pyplot", "pictures").subplots(
                1, len(self.times), figsize=size, layout="constrained", sharey=True
            )[1]
        self.axes = np.array(axes, dtype=object).ravel()
        if len(self.axes) != len(self.times):
            raise ValueError(
                f"There are {len(self.axes)} axes for {len(self.times)} times; give one each."
            )
        for ax, time in zip(self.axes, self.times, strict=True):
            ax.set(title=f"t = {time:.4g}", xlabel="xyz"[self.shown[0]], aspect="equal")
            ax.set(xlim=self.spans[0], ylim=self.spans[1])
        self.axes[0].set_ylabel(f"{'xyz'[self.shown[1]]}  (at {plane[0]} = {self.level:.4g})")
        self.figure = self.axes[0].figure


def plot_solution(
    basis: HybridBasis,
    u: np.ndarray,
    times: ArrayLike,
    plane: Plane = ("z", None),
    *,
    axes: AxesGrid = None,
    resolution: int = 120,
    label: str = "",
    **style: object,
) -> "Figure":
    """Draw a scalar DOF vector on a plane at each of ``times``, and return the figure.

    ``plane`` is an axis and its value, by default the middle. ``axes`` are matplotlib axes, one
    for each time. ``resolution`` points are sampled each way, and ``style`` goes to ``imshow``.
    """
    basis = checked_basis(basis)
    u = basis.dofs.checked(u, "u")
    panels = _Panels(basis.mesh, times, plane, axes)
    if len(basis.dofs.components) > 1 or basis.dofs.fields[0].value_shape or np.iscomplexobj(u):
        raise ValueError(
            "plot_solution draws a real scalar; pass one part of basis.split(u), or u.real."
        )
    n = whole_number(resolution, "resolution", 2)
    x = np.full((4, len(panels.times), n, n), panels.level)
    across, up = (np.linspace(*span, 2 * n + 1)[1::2] for span in panels.spans)
    x[panels.shown[0]] = across
    x[panels.shown[1]] = up[:, None]
    x[3] = panels.times[:, None, None]
    cells, y = locate(basis.dofs.data, x.reshape(4, -1))
    values = np.ma.masked_all(len(cells))
    values[cells >= 0] = values_at(basis.dofs, u, cells[cells >= 0], y[:, cells >= 0])[0]
    if "norm" not in style and values.count():
        style = {"vmin": values.min(), "vmax": values.max(), **style}
    for ax, picture in zip(panels.axes, values.reshape(x.shape[1:]), strict=True):
        image = ax.imshow(
            picture, origin="lower", extent=np.ravel(panels.spans), **{"cmap": "inferno", **style}
        )
    panels.figure.colorbar(image, ax=panels.axes, label=label, shrink=0.85)
    return panels.figure


def _section(mesh: MeshHybrid4D, time: float, panels: _Panels) -> tuple[np.ndarray, ...]:
    """Triangles ``(n, 3, 2)``, their 4D cells, and the cells' outlines ``(m, 2, 2)``."""
    data = data_of(mesh)
    piece = slice_at(data, time, data.span())
    heights = snapped(piece.p[panels.normal], panels.level, data.span(panels.normal), "plane")
    tets = np.sort(piece.t, axis=0)
    columns, rows = cut_simplices(tets, heights)
    ends = tets[rows, columns]
    cells = piece.cells[columns]
    a, b = piece.p[panels.shown][:, ends].swapaxes(0, 1)
    corners = a + crossings(heights[ends]) * (b - a)
    names = number_columns(ends.reshape(2, -1))[0].reshape(3, -1)
    # A side that two triangles of one cell share is no part of that cell's outline.
    pairs = sorted_rows([names.ravel(), np.roll(names, 1, 0).ravel()])
    sides = number_columns([np.tile(cells, 3), *pairs])[0]
    segments = np.array([corners, np.roll(corners, 1, axis=1)]).reshape(2, 2, -1).transpose(2, 0, 1)
    return corners.T, cells, segments[np.bincount(sides)[sides] == 1]


def plot_mesh(
    mesh: MeshHybrid4D,
    times: ArrayLike,
    plane: Plane = ("z", None),
    *,
    axes: AxesGrid = None,
    legend: bool = True,
) -> "Figure":
    """Draw the cells that a plane cuts at each of ``times``, coloured by type; returns the figure.

    ``plane`` and ``axes`` are as in `plot_solution`.
    """
    panels = _Panels(mesh, times, plane, axes)
    collections = need("matplotlib.collections", "pictures")
    for ax, time in zip(panels.axes, panels.times, strict=True):
        triangles, cells, outlines = _section(mesh, time, panels)
        colours = _COLOURS[data_of(mesh).cells.kinds(cells)]
        faces = collections.PolyCollection(triangles, facecolors=colours, antialiased=False)
        lines = collections.LineCollection(outlines, colors="#333333", linewidths=0.3)
        ax.add_collection(faces, autolim=False)
        ax.add_collection(lines, autolim=False)
    if legend:
        patch = need("matplotlib.patches", "pictures").Patch
        pairs = zip(REFDOMS.values(), _COLOURS, strict=True)
        handles = [patch(color=c, label=ref.plural) for ref, c in pairs if ref in mesh.cells]
        panels.figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return panels.figure
