"""Assemble the host's forms on our bases."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from ..geometry.cell_maps import Chunk
from .assembler import assemble_matrix, assemble_vector
from .form_reader import FormReader, NotLocalError
from .parameters import ParameterSource

_T = TypeVar("_T")


def _run(
    form: Any, bases: list[Any], owner: Any, given: dict[str, Any], use: Callable[[FormReader], _T]
) -> _T:
    """Read the form chunk by chunk if that is safe, and else on all cells at once."""
    reader = FormReader(form.form, [basis.dofs for basis in bases], ParameterSource(owner, given))
    domain = owner._domain
    if not len(domain):
        return use(reader)
    # A form that fails on a few cells may close over data for all. If it is simply wrong, the
    # call on all cells raises the error again.
    probed = False
    with suppress(NotLocalError, ValueError, IndexError):
        reader.probe()
        probed = True
    if probed and (reader.whole is not None or len(domain) > domain.chunk_size()):
        with suppress(NotLocalError):
            return use(reader)
    reader.read_whole()
    return use(reader)


def _typed(result: Any, dtype: Any) -> Any:
    """In the form's dtype, but never without an imaginary part that it has."""
    wanted = np.result_type(dtype, np.complex64) if result.dtype.kind == "c" else dtype
    return result.astype(wanted, copy=False)


def check_partners(ubasis: Any, vbasis: Any) -> None:
    """Refuse a trial and a test basis that do not share their points."""
    u, v = ubasis._domain, vbasis._domain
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


def bilinear(form: Any, ubasis: Any, vbasis: Any, given: dict[str, Any]) -> csr_matrix:
    check_partners(ubasis, vbasis)
    matrix = _run(
        form,
        [vbasis, ubasis],
        ubasis,
        given,
        lambda r: assemble_matrix(vbasis._side, ubasis._side, r, keep=True),
    )
    return _typed(matrix, form.dtype)


def linear(form: Any, basis: Any, given: dict[str, Any]) -> np.ndarray:
    return _typed(
        _run(form, [basis], basis, given, lambda r: assemble_vector(basis._side, r)), form.dtype
    )


def by_row(form: Any, basis: Any, given: dict[str, Any]) -> np.ndarray:
    """A functional's integral over each cell or facet, along the last axis."""
    domain = basis._domain

    def integrate(reader: FormReader) -> np.ndarray:
        def work(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
            return (reader(rows, chunk)[()] * chunk.dx).sum(axis=-2)

        return domain.collect_rows(work)

    return _run(form, [], basis, given, integrate)
