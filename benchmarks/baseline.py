"""scikit-fem's own assembly loop on 4D cells, type by type, with the same rules."""

from types import SimpleNamespace

import numpy as np
from skfem import Basis, DiscreteField

import skfem_cubpyr as cp

ELEMENTS = {
    element.refdom: element
    for element in (
        cp.ElementTesseract,
        cp.ElementCubicPyramid,
        cp.ElementBipentatope,
        cp.ElementPentatope,
    )
}


def host_basis(basis, refdom, cells):
    """All that the host's loop reads from a basis, made by the host's own ``gbasis``."""
    element, mapping = ELEMENTS[refdom](basis.elem.p), basis.mesh.mapping()
    X, W = (a[refdom] if isinstance(a, dict) else a for a in basis.quadrature)
    inverse, det = mapping.invDF(X, cells), abs(mapping.detDF(X, cells))
    cached = SimpleNamespace(invDF=lambda *_: inverse)
    count = len(element.doflocs)
    x = DiscreteField(mapping.F(X, cells))
    return SimpleNamespace(
        basis=[element.gbasis(cached, X, i) for i in range(count)],
        element_dofs=basis.element_dofs[:count, cells],
        default_parameters=lambda: {"x": x},
        dx=det * W,
        nelems=len(cells),
        Nbfun=count,
        N=basis.N,
    )


def host_assemble(form, mesh, degree):
    """No hook acts here: the bases are none of this package's."""
    basis, start, total = Basis(mesh, cp.ElementHybrid4D(degree)), 0, 0
    for refdom, t in mesh.cells.items():
        total = total + form.assemble(host_basis(basis, refdom, start + np.arange(t.shape[1])))
        start += t.shape[1]
    return total
