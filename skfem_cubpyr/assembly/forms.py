"""Assemble the host's forms on our bases."""

from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix
from skfem import BilinearForm, Functional, LinearForm

from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from .assembler import Functions, assemble_matrix, assemble_vector
from .form_reader import FormReader
from .parameters import Parameter, ParameterSource

_Array = TypeVar("_Array", np.ndarray, csr_matrix)


def _typed(result: _Array, dtype: DTypeLike) -> _Array:
    """In the form's dtype, but never without an imaginary part that it has."""
    wanted = np.result_type(dtype, np.complex64) if result.dtype.kind == "c" else dtype
    return result.astype(wanted, copy=False)


def _check_partners(u: Domain, v: Domain) -> None:
    """Refuse a trial and a test basis that do not share their points."""
    if u is v:
        return
    if len(u) != len(v) or (u.which is None) != (v.which is None):
        raise ValueError(
            f"The trial basis ({len(u)} rows) and the test basis ({len(v)}) must cover the same "
            "cells or facets; make one from the other by basis.with_element(...)."
        )
    shapes = u.points.keys() & v.points.keys() if u.which is None else ()
    if u.nq != v.nq or not all(np.array_equal(u.points[s].y, v.points[s].y) for s in shapes):
        raise ValueError(
            f"Quadrature mismatch: the trial basis has {u.nq} points and the test basis {v.nq} "
            "other ones. Make the one of lower degree by basis.with_element(...) from the other."
        )


def bilinear(
    form: BilinearForm, trial: Functions, test: Functions, given: dict[str, Parameter]
) -> csr_matrix:
    _check_partners(trial.domain, test.domain)
    reader = FormReader(form.form, [test.dofs, trial.dofs], ParameterSource(trial, given))
    materials = np.zeros(len(trial.domain.data.cells), np.int8) if reader.is_constant else None
    matrix = assemble_matrix(test, trial, reader, keep=True, materials=materials)
    return _typed(matrix, form.dtype)


def linear(form: LinearForm, test: Functions, given: dict[str, Parameter]) -> np.ndarray:
    vector = assemble_vector(test, FormReader(form.form, [test.dofs], ParameterSource(test, given)))
    return _typed(vector, form.dtype)


def by_row(form: Functional, functions: Functions, given: dict[str, Parameter]) -> np.ndarray:
    """A functional's integral over each cell or facet, along the last axis."""

    reader = FormReader(form.form, [], ParameterSource(functions, given))

    def integrate(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
        return (reader(rows, chunk)[()] * chunk.dx).sum(axis=-2)

    return functions.domain.collect_rows(integrate)
