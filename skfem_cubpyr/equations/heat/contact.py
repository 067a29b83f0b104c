"""Joints that resist heat: the mesh is torn there, and the term ∫ h [u] [v] bridges the tear."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix, diags
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..._runtime.errors import UnsupportedError
from ...assembly.dofs import HybridDofs, nodes_on_sides
from ...inputs.data import Datum
from ...inputs.properties import Regions
from ...linalg.shared import SharedDofs
from ...mesh.hybrid import MeshHybrid4D, finer, mesh_from
from ...mesh.queries import comm_of, data_of, extrusion_of
from ...mesh.whole import whole_mesh, whole_move, whole_solid
from ...meshing.partition import rank_cells, share_of
from ...meshing.pieces import piece_of
from ...meshing.solid import Solid
from ...meshing.tearing import Mesh, copies_for, inner_sides, torn
from ...reference.shape import MAX_FACETS
from ...topology.mesh_data import Names

RIM = "contact:rim"  # the facets at which a third body is torn from those of a joint


class Joint(NamedTuple):
    """The border of two subdomains. On a torn mesh, each has a named boundary there."""

    pair: tuple[str, str]
    conductance: Datum

    @property
    def faces(self) -> tuple[str, str]:
        a, b = self.pair
        return f"contact:{a}|{b}", f"contact:{b}|{a}"


def _on_sides(dofs: HybridDofs, names: Iterable[str]) -> np.ndarray:
    """A mask of the nodes on some named sides."""
    sides = np.concatenate([dofs.data.names.sides[name] for name in names])
    return nodes_on_sides(dofs.data, dofs.components[0].space, sides)


def _coincident(dofs: HybridDofs, own: np.ndarray, others: np.ndarray) -> csr_matrix:
    """For each node of one mask, the nodes of another mask that are its copies."""
    own, others = np.flatnonzero(own), np.flatnonzero(others)
    pairs = np.zeros((2, 0), int)
    if len(own) and len(others):
        x = (dofs.doflocs / np.ptp(dofs.doflocs, axis=1)[:, None]).T
        near = cKDTree(x[own]).sparse_distance_matrix(
            cKDTree(x[others]), 1e-11, output_type="ndarray"
        )
        pairs = np.array([own[near["i"]], others[near["j"]]])
    pairs = pairs[:, pairs[0] != pairs[1]]
    return csr_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (dofs.N,) * 2)


def _less_their_mean(copies: csr_matrix) -> csr_matrix:
    """Takes a function to each node's value less the mean of some of its copies, if it has any."""
    counts = np.diff(copies.indptr)
    return csr_matrix(diags(1.0 * (counts > 0)) - diags(1 / np.maximum(counts, 1)) @ copies)


@dataclass(frozen=True)
class AcrossJoint:
    """The jump [u] at the nodes of a joint's first face."""

    faces: tuple[str, str]

    def __call__(self, dofs: HybridDofs) -> csr_matrix:
        return _less_their_mean(
            _coincident(dofs, *(_on_sides(dofs, [face]) for face in self.faces))
        )


@dataclass(frozen=True)
class AcrossRim:
    """How far a third body is from the mean of those that a joint parts, where it meets them."""

    faces: tuple[str, ...]  # of all joints

    def __call__(self, dofs: HybridDofs) -> csr_matrix:
        on_rim = _on_sides(dofs, [RIM])
        is_parted = SharedDofs(dofs).whole(1 * _on_sides(dofs, self.faces), np.maximum) > 0
        to_parted = _coincident(dofs, on_rim & ~is_parted, on_rim & is_parted)
        # From degree 2 on, the facets at the rim have further nodes, whose copies are simply one.
        is_plain = on_rim & ~is_parted & (np.diff(to_parted.indptr) == 0)
        return _less_their_mean(to_parted + _coincident(dofs, is_plain, is_plain))


def _checked_joints(given: object) -> list[Joint]:
    if not isinstance(given, Mapping):
        raise TypeError("contact must be a dict such as {('chip', 'sink'): h}.")
    joints = []
    for pair, h in given.items():
        name = f"contact[{pair!r}]"
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair)) == 2):
            raise ValueError(f"{name} needs a pair of two subdomains, such as ('chip', 'sink').")
        if pair[::-1] in given:
            raise ValueError(f"{name} is given in both orders; keep one.")
        joints.append(Joint(pair, Datum(name, h, "non-negative")))
    return joints


def _leaders(pairs: np.ndarray, count: int) -> np.ndarray:
    """For each cell, the first of those that a chain of these pairs ties it to."""
    graph = coo_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    groups = connected_components(graph, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


class Contact:
    def __init__(self, given: object) -> None:
        self.joints = [] if given is None else _checked_joints(given)
        self.keys = list(dict.fromkeys(key for joint in self.joints for key in joint.pair))
        self.regions = Regions("contact", self.keys, cover=False)
        self._last: tuple[Solid, Solid] | None = None  # a march keeps its 3D mesh

    def _torn(self, mesh: Mesh, regions: np.ndarray, must_touch: bool) -> tuple[Mesh, np.ndarray]:
        """Also for each cell the one whose rank it must be on, since the joint ties them."""
        if mesh.periodic:
            raise UnsupportedError(
                "contact is not available on a mesh that is periodic in space, or is periodic in "
                "time and refined. Mesh one period with insulated sides, or march."
            )
        bodies = regions + 1  # all other cells are body 0
        numbers = [[self.keys.index(key) + 1 for key in joint.pair] for joint in self.joints]
        apart = np.zeros((len(self.keys) + 1,) * 2, dtype=bool)
        apart[tuple(np.transpose(numbers))] = True
        apart |= apart.T
        inner = inner_sides(mesh)
        is_apart = apart[tuple(bodies[inner // MAX_FACETS])]
        inner, bonds = inner[:, is_apart], inner[:, ~is_apart]
        copies = copies_for(mesh, bodies, apart, bonds)
        rim = bonds[:, copies.tears(mesh, bodies, bonds)]
        both_ways = np.hstack([inner, inner[::-1]])
        beside = bodies[both_ways // MAX_FACETS].T
        faces = {RIM: np.sort(rim, axis=None)}
        for joint, (a, b) in zip(self.joints, numbers, strict=True):
            name = joint.conductance.name
            sides = np.sort(both_ways[:, (beside == (a, b)).all(axis=1)], axis=1)
            if joint.faces[0] in mesh.names.sides:
                raise UnsupportedError(
                    f"This is the mesh of a solution, which {name} has torn already. Solve on the "
                    "mesh that you made; to adapt it, use march(tol=), not refine_adaptively."
                )
            if must_touch and not sides.size:
                raise ValueError(
                    f"The subdomains of {name} do not touch: they share no facet. Check their "
                    "names; if they were meshed apart, join them by merge=True."
                )
            if copies.shared(a, b).any():
                raise ValueError(
                    f"The subdomains of {name} are joined again at one place, through bodies that "
                    "have joints of their own. Give those a contact with these too."
                )
            faces |= dict(zip(joint.faces, sides, strict=True))
        named = replace(mesh, names=mesh.names | Names(faces, {}))
        tied = np.hstack([inner, [rim.ravel(), np.roll(rim.ravel(), 1)]]) // MAX_FACETS
        return torn(named, bodies, copies), _leaders(tied, len(bodies))

    def go_on_from(self, earlier: "Contact") -> None:
        """Keep the mesh that an earlier reading of the same joints has torn."""
        if [joint.pair for joint in self.joints] == [joint.pair for joint in earlier.joints]:
            self._last = earlier._last

    def _torn_solid(self, solid: Solid, must_touch: bool) -> Solid:
        if self._last is None or self._last[0] is not solid:
            whole = whole_solid(solid)
            section, lineage = whole.subdivision
            regions = np.empty(whole.ncells, dtype=np.int32)
            regions[lineage.parent] = self.regions.of(section)
            new, leaders = self._torn(whole, regions, must_touch)
            self._last = solid, new if solid.comm is None else piece_of(new, solid.comm, leaders)
        return self._last[1]

    def tear(self, mesh: MeshHybrid4D, must_touch: bool = True) -> MeshHybrid4D:
        """The mesh with two vertices for each on a joint. Ranks share it out anew."""
        if not self.joints:
            return mesh
        extrusion = extrusion_of(mesh)
        if extrusion is not None and extrusion.passing.cells.keys().isdisjoint(self.keys):
            solid = self._torn_solid(extrusion.solid, must_touch)
            return mesh_from(replace(whole_move(extrusion), solid=solid))
        whole = data_of(whole_mesh(mesh))
        data, leaders = self._torn(whole, self.regions.of(whole), must_touch)
        if comm := comm_of(mesh):
            data = share_of(data, rank_cells(data, comm.size, comm.rank)[leaders]).owned(comm)
        return finer(mesh, data)
