"""Run the kernels over a domain, chunk by chunk on all threads, and sum in a fixed order."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import bsr_matrix, coo_matrix, csr_matrix

from .._support import batches
from .._threads import in_order
from ..element.function_spaces import Space
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from ..topology.cells import index_type
from ..topology.nodes import Nodes
from .dofs import Field, HybridDofs
from .kernels import Terms, local_matrices, local_vectors
from .pattern import Group, Pattern
from .scatter import added

Slot = tuple[int, int]  # a component, and the value or a derivative of it
# From some rows and their geometry, the coefficient of each (test slot[, trial slot]).
Coefficients = Callable[[np.ndarray, Chunk], dict[tuple[Slot, ...], np.ndarray]]
# Numbers for each cell that, with its Jacobian, settle the local matrix of functions without signs.
Kinds = list[np.ndarray] | None
_CHUNK_ENTRIES = 1 << 19
_LONGER = 4  # a chunk in which only one of each kind is computed


class Functions(NamedTuple):
    """An element's functions at the points of a domain: the test or the trial half of a form."""

    domain: Domain
    dofs: HybridDofs
    inward: bool = False  # whether a form's normal points into the cells
    scale: np.ndarray | None = None  # (nq, nrows): a user's own weights over the domain's


class Plan:
    """What stays the same whenever a form is assembled between two domains."""

    def __init__(self, test: Domain, trial: Domain) -> None:
        self.groups = trial.groups([] if test is trial else [test])
        self.patterns: dict[tuple[Space, Space], Pattern] = {}
        self.frames: dict[tuple[int, int, int], dict[str, object]] = {}

    def _dofs(self, domain: Domain, nodes: Nodes) -> list[np.ndarray]:
        return [
            np.ascontiguousarray(nodes.blocks[shape].take(ix, axis=1).T)
            for group in self.groups
            for shape, _, ix in domain.data.cells.split(domain.cells[group])
        ]

    def pattern(self, test: Functions, cv: int, trial: Functions, cu: int) -> Pattern:
        v = test.dofs.components[cv]
        u = trial.dofs.components[cu]
        if (v.space, u.space) not in self.patterns:
            rows = self._dofs(test.domain, v.nodes)
            same = test.domain is trial.domain and v.nodes is u.nodes
            columns = rows if same else self._dofs(trial.domain, u.nodes)
            groups = list(map(Group, rows, columns))
            shape = (v.nodes.total, u.nodes.total)
            self.patterns[v.space, u.space] = Pattern(groups, shape, runs=not u.space.conforming)
        return self.patterns[v.space, u.space]


_PLANS: WeakKeyDictionary[Domain, WeakKeyDictionary[Domain, Plan]] = WeakKeyDictionary()


def _kept_plan(test: Domain, trial: Domain) -> Plan:
    plans = _PLANS.setdefault(trial, WeakKeyDictionary())
    if test not in plans:
        plans[test] = Plan(test, trial)
    return plans[test]


def _orient(local: np.ndarray, nodes: Nodes, chunk: Chunk) -> np.ndarray:
    """Give local vectors ``(nfunctions, nc, ...)`` the signs of the global functions, in place."""
    if nodes.signs is not None:
        signs = nodes.signs[chunk.shape][:, chunk.columns]
        local *= signs.reshape(signs.shape + (1,) * (local.ndim - 2))
    return local


def assemble_blocks(
    test: Functions, trial: Functions, coefficients: Coefficients, keep: bool, kinds: Kinds = None
) -> dict[tuple[int, int], tuple[Pattern, np.ndarray]]:
    """The scalar matrix between each pair of components that the form couples."""
    plan = (_kept_plan if keep else Plan)(test.domain, trial.domain)
    kinds = kinds if trial.domain.data.affine else None
    jobs = []
    for g, rows in enumerate(plan.groups):
        nv, nu = (
            [c.space.size(side.domain.chunk(rows[:1]).shape) for c in side.dofs.components]
            for side in (test, trial)
        )
        # Each pair of components is a call of the kernel, which needs many cells to be quick.
        size = min(trial.domain.chunk_size(), max(32, _CHUNK_ENTRIES // (sum(nv) * max(nu))))
        jobs += [
            (g, part) for part in batches(len(rows), size if kinds is None else _LONGER * size)
        ]

    def work(job: tuple[int, slice]) -> dict[tuple[int, int], np.ndarray]:
        g, part = job
        rows = plan.groups[g][part]
        u = trial.domain.chunk(rows)
        vars(u).update(plan.frames.get((g, part.start, part.stop), {}))
        alike = None if kinds is None else u.alike(*(numbers[u.cells] for numbers in kinds))
        if alike is not None:
            u, rows = alike.chunk, rows[alike.originals]
        v = u if test.domain is trial.domain else test.domain.chunk(rows)
        blocks: dict[tuple[int, int], Terms] = defaultdict(dict)
        for ((cv, a), (cu, b)), coefficient in coefficients(rows, u).items():
            blocks[cv, cu][a, b] = coefficient
        local = {
            (cv, cu): local_matrices(
                v, test.dofs.components[cv].space, u, trial.dofs.components[cu].space, block
            )
            for (cv, cu), block in blocks.items()
        }
        for (cv, cu), matrices in local.items():
            _orient(matrices.transpose(2, 0, 1), test.dofs.components[cv].nodes, v)
            _orient(matrices.transpose(1, 0, 2), trial.dofs.components[cu].nodes, u)
        if alike is not None:
            return {key: matrices.take(alike.of, axis=0) for key, matrices in local.items()}
        if keep and u.affine:
            plan.frames[g, part.start, part.stop] = {
                k: vars(u)[k] for k in ("inverse", "det", "translates") if k in vars(u)
            }
        return local

    sums: dict[tuple[int, int], tuple[Pattern, np.ndarray]] = {}
    for (g, part), blocks in zip(jobs, in_order(work, jobs), strict=True):
        places: dict[Pattern, np.ndarray] = {}
        for (cv, cu), local in blocks.items():
            if (cv, cu) not in sums:
                pattern = plan.pattern(test, cv, trial, cu)
                sums[cv, cu] = pattern, np.zeros(len(pattern.indices))
            pattern, total = sums[cv, cu]
            if pattern not in places:
                places[pattern] = pattern.places(g, part)
            sums[cv, cu] = pattern, added(total, places[pattern], local)
    return sums


def _interleaved(
    blocks: dict[tuple[int, int], tuple[Pattern, np.ndarray]], size: tuple[int, int]
) -> csr_matrix:
    """The matrix between two vector fields, whose blocks all have one pattern."""
    pattern = next(iter(blocks.values()))[0]
    dtype = np.result_type(*(b[1] for b in blocks.values()))
    data = np.zeros((len(pattern.indices), *size), dtype)
    for part in batches(len(data), 4096):
        for (cv, cu), (_, values) in blocks.items():
            data[part, cv, cu] = values[part]
    blocks.clear()
    shape = (pattern.shape[0] * size[0], pattern.shape[1] * size[1])
    return bsr_matrix((data, pattern.indices, pattern.indptr), shape).tocsr()


def assemble_matrix(
    test: Functions,
    trial: Functions,
    coefficients: Coefficients,
    *,
    keep: bool = False,
    kinds: Kinds = None,
) -> csr_matrix:
    """The matrix of a bilinear form. ``keep`` spends memory to make the next one cheaper."""
    blocks = assemble_blocks(test, trial, coefficients, keep, kinds)
    shape = (test.dofs.N, trial.dofs.N)
    if not blocks:
        return csr_matrix(shape)
    if len(test.dofs.components) == len(trial.dofs.components) == 1:
        return blocks[0, 0][0].matrix(blocks[0, 0][1])
    size = (len(test.dofs.components), len(trial.dofs.components))
    if len(test.dofs.fields) == len(trial.dofs.fields) == 1 and 2 * len(blocks) > size[0] * size[1]:
        return _interleaved(blocks, size)
    rows = []
    columns = []
    values = []
    dtype = index_type(max(shape))
    for (cv, cu), (pattern, data) in sorted(blocks.items()):
        v, u = (
            np.arange(side.dofs.N)[side.dofs.components[c].dofs]
            for side, c in ((test, cv), (trial, cu))
        )
        rows.append(v.astype(dtype).repeat(np.diff(pattern.indptr)))
        columns.append(u.astype(dtype)[pattern.indices])
        values.append(data)
    return coo_matrix(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape
    ).tocsr()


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
            local = _orient(local_vectors(chunk, part.space, block), part.nodes, chunk)
            found.append((part.offset + part.stride * nodes, local))
        return found

    total = np.zeros(test.dofs.N)
    for found in in_order(work, test.domain.partition()):
        for places, local in found:
            total = added(total, places, local)
    return total


def evaluate(
    dofs: HybridDofs, field: Field, chunk: Chunk, u: np.ndarray, slots: Sequence[int]
) -> np.ndarray:
    """Some slots of one field of a DOF vector, ``(ncomponents, nslots, nq, ncells)``."""
    parts = dofs.components[field.components]
    local = [part.nodes.local(u[part.dofs], chunk.shape, chunk.columns) for part in parts]
    return chunk.physical(field.space, slots, np.array(local))
