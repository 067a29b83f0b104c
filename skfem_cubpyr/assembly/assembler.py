"""Run the kernels over a domain, chunk by chunk on all threads, and sum in a fixed order."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.support import batches
from .._runtime.threads import in_order
from ..element.function_spaces import Space
from ..element.slots import Terms
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from .blocks import Blocks, join_blocks
from .dofs import Field, HybridDofs
from .kernels import local_matrices, local_vectors
from .pattern import CellNodes, Listing, Pattern

Slot = tuple[int, int]  # a component, and the value or a derivative of it
# From some rows and their geometry, the coefficient of each (test slot[, trial slot]).
Coefficients = Callable[[np.ndarray, Chunk], dict[tuple[Slot, ...], np.ndarray]]
_Matrices = dict[tuple[int, int], np.ndarray]  # local ones, by test and trial component
_CHUNK_ENTRIES = 1 << 19
_TABLE_CHUNKS = 16  # a table has room for the local matrices of so many chunks
_TABLE_CELLS = 1 << 19  # and serves at most so many cells


class Functions(NamedTuple):
    """An element's functions at the points of a domain: the test or the trial half of a form."""

    domain: Domain
    dofs: HybridDofs
    inward: bool = False  # whether a form's normal points into the cells
    scale: np.ndarray | None = None  # (nq, nrows): a user's own weights over the domain's

    def nodes(self, component: int, rows: np.ndarray) -> CellNodes:
        """Those of a component, on rows whose cells are of one type."""
        shape, columns = self.domain.columns(rows)
        return CellNodes(self.dofs.components[component].nodes.blocks[shape], columns)

    def orient(self, component: int, local: np.ndarray, chunk: Chunk) -> np.ndarray:
        """Give local vectors ``(nfunctions, nc, ...)`` the global functions' signs, in place."""
        signs = self.dofs.components[component].nodes.signs
        if signs is not None:
            own = signs[chunk.shape][:, chunk.columns]
            local *= own.reshape(own.shape + (1,) * (local.ndim - 2))
        return local


class _Table(NamedTuple):
    """Row ``rows[n]`` of a domain has the local matrices at position ``kinds[n]``."""

    rows: np.ndarray
    kinds: np.ndarray
    matrices: _Matrices

    @property
    def load(self) -> float:
        """Its share of what is added up at once."""
        entries = sum(stack.size for stack in self.matrices.values())
        return entries / (2 * _CHUNK_ENTRIES) + len(self.rows) / (2 * _TABLE_CELLS)


_Patterns = dict[tuple[Space, Space, bool], Pattern]


class _MatrixAssembly:
    """Computes tables of distinct local matrices, and adds each up over the cells it serves."""

    def __init__(
        self,
        test: Functions,
        trial: Functions,
        coefficients: Coefficients,
        patterns: _Patterns,
        sort: bool,
    ) -> None:
        self.test, self.trial, self.coefficients = test, trial, coefficients
        self.patterns, self.sort = patterns, sort
        self.same_cells = test.domain is trial.domain
        self.groups = trial.domain.groups([] if self.same_cells else [test.domain])

    def _listing(self, cv: int, cu: int, groups: list[np.ndarray]) -> Listing:
        v, u = self.test.dofs.components[cv].nodes, self.trial.dofs.components[cu].nodes
        rows = columns = [self.test.nodes(cv, group) for group in groups]
        if not (self.same_cells and v is u):
            columns = [self.trial.nodes(cu, group) for group in groups]
        return Listing(rows, columns, (v.total, u.total))

    def _chunk_size(self, group: np.ndarray) -> int:
        """Each pair of components is a call of `local_matrices`, which needs many cells."""
        nv, nu = (
            [c.space.size(side.domain.columns(group[:1])[0]) for c in side.dofs.components]
            for side in (self.test, self.trial)
        )
        return min(self.trial.domain.chunk_size(), max(32, _CHUNK_ENTRIES // (sum(nv) * max(nu))))

    def _local(self, rows: np.ndarray, any_points: bool = False) -> _Matrices:
        test, trial = self.test, self.trial
        u = trial.domain.cheapest_chunk(rows) if any_points else trial.domain.chunk(rows)
        v = u if self.same_cells else test.domain.chunk(rows)
        blocks: dict[tuple[int, int], Terms] = defaultdict(dict)
        for ((cv, a), (cu, b)), coefficient in self.coefficients(rows, u).items():
            blocks[cv, cu][a, b] = coefficient
        tables = {}
        for (cv, cu), terms in blocks.items():
            v_space, u_space = test.dofs.components[cv].space, trial.dofs.components[cu].space
            tables[cv, cu] = matrices = local_matrices(v, v_space, u, u_space, terms)
            test.orient(cv, matrices.transpose(1, 0, 2), v)
            trial.orient(cu, matrices.transpose(2, 0, 1), u)
        return tables

    def _tables(self, materials: np.ndarray | None) -> Iterator[_Table]:
        local = partial(self._local, any_points=materials is not None)
        for group in self.groups:
            size = self._chunk_size(group)
            while len(group) and materials is not None:
                rows = group[:_TABLE_CELLS]
                most = size * _TABLE_CHUNKS
                examples, kinds = self.trial.domain.translates(rows, materials, most)
                parts = [examples[part] for part in batches(len(examples), size)]
                matrices = _stacked(list(in_order(local, parts)), parts)
                yield _Table(rows[: len(kinds)], kinds, matrices)
                group = group[len(kinds) :]
            parts = [group[part] for part in batches(len(group), size)]
            for rows, matrices in zip(parts, in_order(local, parts), strict=True):
                yield _Table(rows, np.arange(len(rows)), matrices)

    def _add(self, tables: list[_Table], blocks: Blocks) -> None:
        groups = [table.rows for table in tables]
        is_whole = sum(map(len, groups)) == len(self.trial.domain)
        listings: dict[tuple[Space, Space, bool], Listing] = {}
        for cv, cu in tables[0].matrices:
            v, u = self.test.dofs.components[cv], self.trial.dofs.components[cu]
            key = v.space, u.space, self.sort
            if key not in self.patterns and not is_whole:
                self.patterns[key] = Pattern(self._listing(cv, cu, self.groups), self.sort)
            if key not in listings:
                listings[key] = self._listing(cv, cu, groups)
            if key not in self.patterns:
                self.patterns[key] = Pattern(listings[key], self.sort)
            pattern = self.patterns[key]
            entries, offsets = _flattened(tables, (cv, cu))
            values = blocks[cv, cu][1] if (cv, cu) in blocks else np.zeros(len(pattern.indices))
            values = _widened(values, entries)
            blocks[cv, cu] = pattern, values
            pattern.add(values, listings[key], entries, offsets)

    def blocks(self, materials: np.ndarray | None) -> Blocks:
        """The scalar matrix between each pair of components that the form couples."""
        components = self.test.dofs.components + self.trial.dofs.components
        if not self.same_cells or any(c.nodes.signs is not None for c in components):
            materials = None
        blocks: Blocks = {}
        for tables in _bundled(self._tables(materials)):
            self._add(tables, blocks)
        return blocks


def _stacked(found: list[_Matrices], parts: list[np.ndarray]) -> _Matrices:
    """The matrices of several parts as one. A block that a part lacks is zero there."""
    shapes = {block: some.shape[1:] for matrices in found for block, some in matrices.items()}
    return {
        block: np.concatenate(
            [
                matrices[block] if block in matrices else np.zeros((len(rows), *shape))
                for matrices, rows in zip(found, parts, strict=True)
            ]
        )
        for block, shape in shapes.items()
    }


def _bundled(tables: Iterator[_Table]) -> Iterator[list[_Table]]:
    """Small tables of the same blocks together, so that each row of the matrix is visited once."""
    bundle: list[_Table] = []
    for table in tables:
        if bundle and (table.load >= 1 or table.matrices.keys() != bundle[0].matrices.keys()):
            yield bundle
            bundle = []
        bundle.append(table)
        if sum(table.load for table in bundle) >= 1:
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def _flattened(tables: list[_Table], block: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a block's local matrices, and where those of each row start."""
    stacks = [table.matrices[block] for table in tables]
    starts = np.cumsum([0] + [stack.size for stack in stacks])
    offsets = [starts[n] + table.kinds * stacks[n][0].size for n, table in enumerate(tables)]
    entries = np.concatenate(stacks, axis=None) if len(stacks) > 1 else stacks[0].ravel()
    return entries, np.concatenate(offsets, dtype=np.int64)


def _widened(total: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same array, unless the values that it is to take are complex."""
    return total.astype(np.result_type(total, values), copy=False)


def assemble_matrix(
    test: Functions,
    trial: Functions,
    coefficients: Coefficients,
    *,
    keep: bool = False,
    materials: np.ndarray | None = None,
    sort: bool = True,
) -> csr_matrix:
    """The matrix of a bilinear form; ``keep`` holds its pattern for the next on these domains.

    ``materials`` has a number for each cell of the mesh, and promises that the coefficients depend
    on nothing but that and the cell's shape. Translates then share one local matrix. Only a scalar
    form may do without the ``sort`` of each row's columns.
    """
    rows, columns = (side.domain.origin or side.domain for side in (test, trial))
    patterns = columns.patterns.setdefault(rows, {}) if keep else {}
    blocks = _MatrixAssembly(test, trial, coefficients, patterns, sort).blocks(materials)
    if blocks and len(test.dofs.components) == len(trial.dofs.components) == 1:
        pattern, values = blocks[0, 0]
        return pattern.matrix(values, copy=keep)
    return join_blocks(blocks, test.dofs, trial.dofs)


def assemble_vector(test: Functions, coefficients: Coefficients) -> np.ndarray:
    """The vector of a linear form."""

    def work(rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        chunk = test.domain.chunk(rows)
        found = []
        blocks: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for ((c, a),), coefficient in coefficients(rows, chunk).items():
            blocks[c][a] = coefficient
        for c, block in blocks.items():
            part = test.dofs.components[c]
            nodes = part.nodes.blocks[chunk.shape][:, chunk.columns].astype(np.intp)
            local = test.orient(c, local_vectors(chunk, part.space, block), chunk)
            found.append((part.offset + part.stride * nodes, local))
        return found

    total = np.zeros(test.dofs.N)
    for found in in_order(work, test.domain.partition()):
        for places, local in found:
            total = _widened(total, local)
            np.add.at(total, places.ravel(), local.reshape(places.size))
    return total


def evaluate(
    dofs: HybridDofs, field: Field, chunk: Chunk, u: np.ndarray, slots: Sequence[int]
) -> np.ndarray:
    """Some slots of one field of a DOF vector, ``(ncomponents, nslots, nq, ncells)``."""
    parts = dofs.components[field.components]
    local = [part.nodes.local(u[part.dofs], chunk.shape, chunk.columns) for part in parts]
    return chunk.physical(field.space, slots, np.array(local))
