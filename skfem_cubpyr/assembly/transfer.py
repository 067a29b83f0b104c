"""Prolongation along the nested hierarchy that uniform refinement makes."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix, identity, kron

from ..element.function_spaces import Space, vertex_weights
from ..reference.shape import lattice
from ..reference.subdivision import child_table
from ..topology.mesh_data import MeshData
from .basis import HybridBasis
from .dofs import numbering


def levels(data: MeshData) -> Iterator[MeshData]:
    """The meshes that are a uniform refinement of another, finest first."""
    while data.coarse is not None:
        yield data
        data = data.coarse


def prolongation(fine: MeshData, space: Space) -> csr_matrix:
    """The coarse Lagrange functions at the fine nodes."""
    assert fine.coarse is not None
    coarse_nodes = numbering(fine.coarse, space)
    fine_nodes = numbering(fine, space)
    start = dict.fromkeys(fine_nodes.blocks, 0)
    pending = np.ones(fine_nodes.total, dtype=bool)
    found = []
    for shape, parents in coarse_nodes.blocks.items():
        for kind, table in child_table(shape).items():
            # Refinement lists the children of one type parent by parent.
            stop = start[kind] + len(table) * parents.shape[1]
            children = fine_nodes.blocks[kind][:, start[kind] : stop]
            children = children.reshape(-1, parents.shape[1], len(table))
            start[kind] = stop
            blend = vertex_weights(kind, lattice(kind, space.p).points / space.p)
            for c, corners in enumerate(table):
                y = lattice(shape, 2).points[:, corners] @ blend.T / 2
                values = space.tabulate(shape, y)[0]
                for rows, row in zip(children[:, :, c], values, strict=True):
                    columns = np.flatnonzero(pending[rows])
                    new, first = np.unique(rows[columns], return_index=True)
                    pending[new] = False
                    used = np.flatnonzero(abs(row) > 1e-13)
                    sources = parents[np.ix_(used, columns[first])]
                    entries = row[used].repeat(len(new))
                    found.append((entries, np.tile(new, len(used)), sources.ravel()))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return coo_matrix((values, (rows, columns)), (fine_nodes.total, coarse_nodes.total)).tocsr()


def prolongations(basis: HybridBasis) -> list[csr_matrix]:
    """The matrices that take DOF vectors from each mesh to the next, coarsest first.

    There is one for each level of ``refined(n)`` that led to ``basis.mesh``, and the last one
    ends on ``basis``. They interpolate, and so carry polynomials up to the degree exactly.
    """
    single = isinstance(basis, HybridBasis) and len(basis.dofs.fields) == 1
    if not (single and basis.dofs.components[0].space.continuous):
        raise ValueError(
            "prolongations needs a 4D basis of one Lagrange element, scalar or vector."
        )
    if basis.dofs.data.coarse is None:
        raise ValueError(
            "The mesh has no hierarchy: it must come from refined(n) of an ordinary mesh."
        )
    part = basis.dofs.components[0]
    matrices = [prolongation(fine, part.space) for fine in levels(basis.dofs.data)]
    return [kron(matrix, identity(part.stride), "csr") for matrix in matrices[::-1]]
