"""Build each 3D mesh from the user's one downwards, so that one step refines and coarsens."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..meshing.refining import Sheets, SolidRefinement
from ..meshing.solid import Solid
from ..refinement.tracking import Tracked
from ..topology.cells import Cells
from ..topology.mesh_data import MeshData

MOST_HALVINGS = 2  # by which one estimate may change a cell either way; it tells no further
DEEPEST = 30  # halvings, after which rounding spoils a cell
_CLOSED = 2  # cells of the closed mesh for each of a fine patch
_CLOSURE = 20  # cells that it takes to close the mesh around one refined cell
_LEAST_SHARE = 0.01  # of the error along the worst axis, lest a cut cell be coarsened on a guess
_SLACK = 0.02  # of a halving: what rounding or a slight distortion may add to a wish


def edges_of(p: np.ndarray, cells: Cells) -> np.ndarray:
    """Each cell's axes as vectors, ``(dim, dim, ncells)``; the mean of a cube's parallel edges."""
    found = [np.zeros((len(p), len(p), 0))]
    for shape, t in cells.blocks.items():
        if shape.m:
            found.append(p[:, t[shape.frame]] - p[:, t[:1]])
        else:
            signs = 2 * (np.arange(len(t)) >> np.arange(len(p))[:, None] & 1) - 1
            found.append(signs @ p[:, t] * (2 / len(t)))
    return np.concatenate(found, axis=2)


def _volumes(edges: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(edges.T))


class Wishes(NamedTuple):
    """Places that want cells with some ``edges``, and each of which stands for some volume."""

    x: np.ndarray  # (dim, n)
    edges: np.ndarray  # (dim, dim, n)
    volumes: np.ndarray

    @classmethod
    def none(cls, dim: int) -> "Wishes":
        return cls(np.zeros((dim, 0)), np.zeros((dim, dim, 0)), np.zeros(0))

    @classmethod
    def of(cls, p: np.ndarray, cells: Cells, halvings: np.ndarray, chosen: np.ndarray) -> "Wishes":
        """Those of the cells of a mask, which want so many more halvings along each axis."""
        edges, parts = edges_of(p, cells), [cls.none(len(p))]
        for shape, where, columns in cells.split(np.flatnonzero(chosen)):
            own, corners = np.flatnonzero(chosen)[where], p[:, cells.blocks[shape][:, columns]]
            wanted = edges[..., own] / 2.0 ** halvings[:, own]
            whole = cls(corners.mean(axis=1), wanted, _volumes(edges[..., own]))
            is_finer = halvings[:, own].max(axis=0) > 0
            finer = whole.only(is_finer)
            finer = finer._replace(volumes=finer.volumes / shape.nverts)
            children = (corners[..., is_finer].swapaxes(0, 1) + finer.x) / 2
            parts += [whole.only(~is_finer), *(finer._replace(x=x) for x in children)]
        return cls.joined(parts)

    @classmethod
    def in_ball(cls, centre: np.ndarray, radius: float, width: float) -> "Wishes":
        """The wishes for cubes of some width throughout a ball."""
        dim, line = len(centre), np.linspace(-radius, radius, int(3 * radius / width) + 2)
        x = np.reshape(np.meshgrid(*[line] * dim), (dim, -1))
        x = centre + x[:, np.linalg.norm(x, axis=0) <= radius]
        edges = np.repeat(width * np.eye(dim)[..., None], x.shape[1], axis=2)
        return cls(x, edges, np.full(x.shape[1], (line[1] - line[0]) ** dim))

    @classmethod
    def joined(cls, parts: "list[Wishes]") -> "Wishes":
        parts = [part for part in parts if len(part.volumes)] or parts[:1]
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def ncells(self) -> float:
        """About how many cells they would make."""
        return float((self.volumes / _volumes(self.edges)).sum())

    def only(self, keep: np.ndarray) -> "Wishes":
        return Wishes(*(array[..., keep] for array in self))


def _needs(base: MeshData, edges: np.ndarray, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The halvings along each axis of some cells that give ``wanted`` edges, in any order."""
    edges = edges[..., cells]
    widths, wishes = np.linalg.norm(edges, axis=0), np.linalg.norm(wanted, axis=0)
    cosines = abs(np.einsum("ijn,ikn->jkn", edges, wanted)) / wishes
    ratios = widths / np.take_along_axis(wishes, cosines.argmax(axis=1), 0)
    in_all = (_volumes(edges) / _volumes(wanted)) ** (1 / len(edges))
    ratios = np.where(base.cells.kinds(cells) == 0, ratios, in_all)
    return np.ceil(np.log2(ratios) - _SLACK).astype(int)


def _paying_sheets(
    sheets: Sheets, cells: np.ndarray, needs: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """A mask of the sheets whose halving saves more cells than it makes.

    A cell is halved along all axes alike, which is wasted along those that need less. Each wish has
    its cell, its needs, and its share of that cell.
    """
    is_cube = cells < sheets.numbers.shape[1]
    cells, needs, shares = cells[is_cube], needs[:, is_cube], shares[is_cube]
    level = needs.max(axis=0)
    leads = (needs == level) & (level > 0)
    counts = _CLOSED * shares * 2.0 ** (len(needs) * level) * (level > 0)
    others = len(needs) - leads.sum(axis=0)
    saved = counts * (1 - 0.5**others) + _CLOSURE * shares * (others > 0)
    gains = np.where(leads & (others > 0), saved / np.maximum(leads.sum(axis=0), 1), -counts)
    gain = np.bincount(1 + sheets.numbers[:, cells].ravel(), gains.ravel(), sheets.count + 1)
    return (gain > np.bincount(1 + sheets.numbers.ravel(), None, sheets.count + 1))[1:]


@dataclass
class Adapted:
    """A refinement of the user's mesh, with the *red* cells that its own cells close."""

    solid: Solid
    p: np.ndarray
    red: Cells
    holders: np.ndarray  # the red cell of each cell of the solid's section
    halvings: np.ndarray  # (dim, nred), along each axis of a red cell since the user's mesh

    @classmethod
    def itself(cls, solid: Solid, halvings: np.ndarray | None = None) -> "Adapted":
        data = solid.section
        halvings = np.zeros((len(data.p), len(data.cells)), int) if halvings is None else halvings
        return cls(solid, data.p, data.cells, np.arange(len(data.cells)), halvings)

    @cached_property
    def edges(self) -> np.ndarray:
        return edges_of(self.p, self.red)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.linalg.norm(self.edges, axis=0)

    def by_red_cell(self, values: np.ndarray) -> np.ndarray:
        """The largest in each red cell of some values ``(n, ncells)``."""
        if self.solid.red is None:
            return values
        found = np.zeros((len(values), len(self.red)))
        for row, own in zip(found, values, strict=True):
            np.maximum.at(row, self.holders, own)
        return found

    def along_axes(self, errors: np.ndarray, p: int) -> np.ndarray:
        """Share out the errors of the red cubes that the closure has cut, as their neighbours do.

        The pieces cannot tell which axis is to blame. Each whole cube gives its vertices a metric.
        """
        cubes = (t for shape, t in self.red.blocks.items() if not shape.m)
        t = next(cubes, np.zeros((0, 0), int))
        is_cut = np.bincount(self.holders)[: t.shape[1]] > 1
        if not is_cut.any():
            return errors
        whole, cut = np.flatnonzero(~is_cut), np.flatnonzero(is_cut)
        rates = errors[:, whole] ** (1 / (p + 1)) / self.widths[:, whole] ** 2
        scaled = self.edges[..., whole] * rates
        metrics = np.einsum("ijn,kjn->nik", scaled, scaled).reshape(len(whole), -1)
        starts = len(t) * np.arange(t.shape[1] + 1)
        has = csr_matrix((np.ones(t.size), t.T.ravel(), starts))
        near = (has[cut] @ (has[whole].T @ metrics)).reshape(len(cut), len(errors), -1)
        squares = np.einsum("ijn,nik,kjn->jn", self.edges[..., cut], near, self.edges[..., cut])
        shares = ((abs(squares) + 1e-300) / (squares.max(axis=0) + 1e-300)) ** ((p + 1) / 2)
        shares = np.maximum(shares, _LEAST_SHARE)
        errors = errors.copy()
        errors[:, cut] = errors[:, cut].sum(axis=0) * shares / shares.sum(axis=0)
        return errors

    def wishes(self, more: np.ndarray | int) -> Wishes:
        """The wishes for so many more halvings of each red cell, along each axis."""
        more = np.broadcast_to(more, self.halvings.shape)
        return Wishes.of(self.p, self.red, more, (self.halvings + more > 0).any(axis=0))

    def count(self, more: np.ndarray) -> float:
        """About how many red cells so many more halvings would make."""
        return float(np.prod(2.0 ** np.maximum(more, -self.halvings), axis=0).sum())


def adapted(base: Solid, wishes: Wishes, levels: int) -> Adapted:
    """The mesh that grants some wishes: whole sheets are halved where that pays, and then cells."""
    data = base.section
    points = Tracked.of(data, wishes.x)
    edges, roots = edges_of(data.p, data.cells), np.maximum(points.cells, 0)
    needs = _needs(data, edges, roots, wishes.edges).clip(0, levels) * (points.cells >= 0)
    kept = needs.any(axis=0)
    if not kept.any():
        return Adapted.itself(base)
    shares = (wishes.volumes / _volumes(edges[..., roots]))[kept]
    points, needs = Tracked(points.x[:, kept], points.cells[kept], points.y[kept]), needs[:, kept]
    solid, halvings = base, np.zeros((len(data.p), len(data.cells)), int)
    while (needs.max(axis=0) > needs.min(axis=0)).any():
        sheets = Sheets(solid)
        chosen = _paying_sheets(sheets, points.cells, needs, np.minimum(shares, 1))
        if not chosen.any():
            break
        is_halved = np.zeros_like(halvings)
        is_halved[:, : sheets.numbers.shape[1]] = np.append(chosen, False)[sheets.numbers]
        needs = (needs - is_halved[:, points.cells]).clip(0)
        shares = shares * 2.0 ** is_halved[:, points.cells].sum(axis=0)
        solid, parents, halved = sheets.halved(chosen, points)
        points, halvings = halved or points, (halvings + is_halved)[:, parents]
    wanted = np.minimum(needs.max(axis=0), levels - halvings[:, points.cells].max(axis=0))
    if not (wanted > 0).any():
        return Adapted.itself(solid, halvings)
    red = SolidRefinement(solid, points)
    red.reach(wanted)
    fine, holders = red.closed_solid()
    return Adapted(fine, red.verts.p, red.cells, holders, halvings[:, red.roots] + red.levels)
