"""Joints that resist heat: the mesh is torn there, and the term ∫ h [u] [v] bridges the tear."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..._errors import UnsupportedError
from ...assembly.dofs import HybridDofs, nodes_on_sides
from ...inputs.data import Datum
from ...inputs.properties import Regions
from ...linalg.kronecker import Sparse
from ...mesh.hybrid import MeshHybrid4D, finer, mesh_from
from ...mesh.queries import comm_of, data_of, extrusion_of
from ...mesh.whole import whole_mesh, whole_solid
from ...meshing.partition import rank_cells, share_of
from ...meshing.pieces import piece_of
from ...meshing.solid import Solid
from ...meshing.tearing import Mesh, copies_for, inner_sides, torn
from ...reference.shape import MAX_FACETS
from ...topology.mesh_data import Names


class Joint(NamedTuple):
    """The border of two subdomains. On a torn mesh, each has a named boundary there."""

    pair: tuple[str, str]
    conductance: Datum

    @property
    def faces(self) -> tuple[str, str]:
        a, b = self.pair
        return f"contact:{a}|{b}", f"contact:{b}|{a}"


class Bridge:
    """Turns the matrix of ``∫ h u v`` on a joint's first face into that of ``∫ h [u] [v]``."""

    def __init__(self, joint: Joint, dofs: HybridDofs) -> None:
        data, space = dofs.data, dofs.components[0].space
        own, other = (
            np.flatnonzero(nodes_on_sides(data, space, data.names.sides[name]))
            for name in joint.faces
        )
        if len(own):
            x = (dofs.doflocs / np.ptp(dofs.doflocs, axis=1)[:, None]).T
            other = other[cKDTree(x[other]).query(x[own])[1]]
        signs = np.repeat([1.0, -1.0], len(own))
        # At each node of the first face, its value less that of its twin.
        self._jump = csr_matrix((signs, (np.tile(own, 2), np.append(own, other))), (dofs.N,) * 2)
        self._known: WeakKeyDictionary[Sparse, Sparse] = WeakKeyDictionary()

    def __call__(self, mass: Sparse) -> Sparse:
        if mass not in self._known:
            self._known[mass] = Sparse(csr_matrix(self._jump.T @ mass.matrix @ self._jump))
        return self._known[mass]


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
        copies = copies_for(mesh, bodies, apart)
        inner = inner_sides(mesh)
        inner = inner[:, apart[tuple(bodies[inner // MAX_FACETS])]]
        both_ways = np.hstack([inner, inner[::-1]])
        beside = bodies[both_ways // MAX_FACETS].T
        faces: dict[str, np.ndarray] = {}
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
                warnings.warn(
                    f"A third body touches both subdomains of {name}, so the jump closes along "
                    "that rim, and coarse cells let too much heat pass there. Refine the rim, or "
                    "give that body a contact with one of the two.",
                    stacklevel=2,
                )
            faces |= dict(zip(joint.faces, sides, strict=True))
        named = replace(mesh, names=mesh.names | Names(faces, {}))
        return torn(named, bodies, copies), _leaders(inner // MAX_FACETS, len(bodies))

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
            return mesh_from(replace(extrusion, solid=solid))
        whole = data_of(whole_mesh(mesh))
        data, leaders = self._torn(whole, self.regions.of(whole), must_touch)
        if comm := comm_of(mesh):
            data = share_of(data, rank_cells(data, comm.size, comm.rank)[leaders]).owned(comm)
        return finer(mesh, data)
