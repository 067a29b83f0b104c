"""Kernels check no index, so each that a user gives must be refused on its way to them."""

import numpy as np
import pytest
from scipy.sparse import identity
from skfem import Basis, FacetBasis, InteriorFacetBasis, MeshTet
from skfem.models import mass

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver

from .kit import grid

MESH = grid(2)
BASIS = Basis(MESH, ElementHybrid4D(1))


def spoilt(array, index):
    array = np.array(array, dtype=np.int64)
    array.flat[-1] = index
    return array


def with_column(index):
    A = identity(BASIS.N, format="csr")
    A.indices[-1] = index
    return A


def with_vertex(index):
    space = MeshTet()
    space.t[-1, -1] = index
    return space


WAYS = {
    "cells": lambda i: MeshHybrid4D(MESH.p, {cp.RefTesseract: spoilt(MESH.t, i)}),
    "space": lambda i: MeshHybrid4D.init_extruded(with_vertex(i), [0, 1]),
    "elements": lambda i: mass.assemble(Basis(MESH, BASIS.elem, elements=np.array([i]))),
    "facets": lambda i: mass.assemble(FacetBasis(MESH, BASIS.elem, facets=np.array([i]))),
    "interior": lambda i: mass.assemble(InteriorFacetBasis(MESH, BASIS.elem, facets=np.array([i]))),
    "marked": lambda i: MESH.refined(np.array([i])),
    "subdomain": lambda i: MESH.with_subdomains({"a": np.array([i])}),
    "boundary": lambda i: MESH.with_boundaries({"a": np.array([i])}),
    "restrict": lambda i: MESH.restrict(np.array([i])),
    "matrix": lambda i: SpaceTimeSolver(BASIS)(with_column(i), np.ones(BASIS.N)),
    "fixed": lambda i: SpaceTimeSolver(BASIS, D=[i]),
    "free": lambda i: SpaceTimeSolver(BASIS, I=[i])(identity(1), np.ones(1)),
}


@pytest.mark.parametrize("index", [10**7, -(10**7)])
@pytest.mark.parametrize("way", WAYS)
def test_an_index_out_of_range_is_refused(way, index):
    with pytest.raises((ValueError, IndexError)):
        WAYS[way](index)


def test_a_meshs_cells_cannot_be_changed_behind_its_back():
    cells = np.array(MESH.t, dtype=np.int32)
    mesh = MeshHybrid4D(MESH.p, {cp.RefTesseract: cells})
    cells[:] = 10**7
    with pytest.raises(ValueError, match="read-only"):
        mesh.t[:] = 10**7
    assert mass.assemble(Basis(mesh, BASIS.elem)).sum() == pytest.approx(1)
