"""`Evolution`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from skfem import BilinearForm, Element, LinearForm

from ...marching.problem import Problem
from ...results.solution import Solution
from ...slabs.discretisation import Discretisation
from .inputs import EvolutionInputs, Form
from .run import EvolutionRun


@dataclass(frozen=True, eq=False)
class Evolution(Problem[Solution]):
    """An equation of your own, of first order in time, from the forms of scikit-fem.

    Write the equation as it holds inside the domain, with a term such as ``dt(u) * v``. The start
    of each slab, the upwinding and the Jacobian follow from that. Data are numbers or functions of
    ``x`` with shape ``(4, ...)``. For a composite element, ``w.u``, ``initial``, each Dirichlet
    datum and the solution's values are tuples, with an entry for each field. All fields are complex
    if a form or a datum is.

    Parameters
    ----------
    element
        ``ElementHybrid4D(p)``, alone or in ``ElementVector`` or ``ElementDG``, or a product.
    form, load
        A ``BilinearForm`` that equals the ``LinearForm`` ``load``. For a nonlinear problem,
        ``form`` is a ``LinearForm`` in the unknown ``w.u``: the residual.
    boundary
        More forms, one or several, by a wall's name or under ``"interior"``. A ``LinearForm`` is a
        load if ``form`` is bilinear, and else a part of the residual.
    initial
        The values at the start; also ``solution.at(t)``, or values at the 3D mesh's vertices.
    dirichlet
        The values by boundary name; ``None`` leaves a field or a component free.
    parameters
        Data that the forms read from ``w`` by name. Each may also be a dict by subdomain, a
        solution, or the list of a march's slabs.
    jacobian
        A ``BilinearForm`` in ``w.u`` to take the place of the exact derivative of ``form``.
    upwind
        Whether the residual of each continuous field is tested along its streamlines too.
    intorder
        The strength of the quadrature, at least and by default twice the highest degree.
    tol, maxiter
        `ConvergenceError` is raised unless each slab's relative residual reaches ``tol`` in time.

    Examples
    --------
    >>> from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D
    >>> from skfem_cubpyr.helpers import dt
    >>> logistic = LinearForm(lambda v, w: (dt(w.u) - w.u * (1 - w.u)) * v)
    >>> solution = Evolution(ElementHybrid4D(3), logistic, initial=0.5).solve(MeshHybrid4D())
    >>> round(float(solution([0.5, 0.5, 0.5, 1.0])), 5)  # 1 / (1 + 1/e)
    0.73106
    """

    element: Element
    form: Form
    load: LinearForm | None = None
    _: KW_ONLY
    boundary: Mapping[str, Form | Sequence[Form]] | None = None
    initial: object = 0.0
    dirichlet: Mapping[str, object] | None = None
    parameters: Mapping[str, object] | None = None
    jacobian: BilinearForm | None = None
    upwind: bool = True
    intorder: int | None = None
    tol: float = 1e-8
    maxiter: int = 500

    def __post_init__(self) -> None:
        self._run()

    def _backward_run(self) -> EvolutionRun:
        return self._run(is_backward=True)

    def _run(self, is_backward: bool = False) -> EvolutionRun:
        inputs = EvolutionInputs(vars(self), is_backward)
        method = Discretisation.checked(inputs.layout.degree, self.intorder, self.tol, self.maxiter)
        return EvolutionRun(vars(self), inputs, method)
