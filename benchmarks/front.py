"""Nagumo's front, ∂u/∂t − Δu = r u (1 − u) (u − a), in an `Evolution` and in NGSolve.

Both have degree 2 on the same tetrahedra, and take the fewest steps that reach the error of those.
"""

from collections import deque
from importlib.util import find_spec

import numpy as np
from skfem import LinearForm, MeshTet
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import dt, grad_x

from .common import fastest, isolated, peak_megabytes, table

RATE, THRESHOLD, END = 200.0, 0.25, 0.2
DIRECTION = (np.array([2, 1, 0.5]) / np.linalg.norm([2, 1, 0.5])).tolist()
SPEED, WIDTH = float(np.sqrt(2 * RATE) * (0.5 - THRESHOLD)), float(np.sqrt(2 / RATE))
SENSORS = np.random.default_rng(0).random((3, 4000))
# Of each order: the backward difference, and the extrapolation that makes the reaction explicit.
DIFFERENCES = [1, -1], [3 / 2, -2, 1 / 2], [11 / 6, -3, 3 / 2, -1 / 3]
EXTRAPOLATIONS = [1], [2, -1], [3, -3, 1]
ABSENT = "\nNGSolve is absent. `pip install '.[peers]'` adds it to this table."


def front(x, exp=np.exp):
    ahead = sum(n * x[axis] for axis, n in enumerate(DIRECTION)) - 0.1 - SPEED * x[3]
    return 1 / (1 + exp(ahead / WIDTH))


def reaction(u):
    return RATE * u * (1 - u) * (u - THRESHOLD)


def netgen_cube(size):
    from netgen.occ import unit_cube

    return unit_cube.GenerateMesh(maxh=size)


def tetrahedra(size):
    if find_spec("ngsolve") is None:
        return MeshTet.init_tensor(*[np.linspace(0, 1, round(1 / size) + 1)] * 3)
    cube = netgen_cube(size)
    cells = cube.Elements3D().NumPy()["nodes"][:, :4] - 1
    return MeshTet(np.ascontiguousarray(cube.Coordinates().T), np.ascontiguousarray(cells.T))


def ours(space, steps):
    @LinearForm
    def form(v, w):
        return (dt(w.u) - reaction(w.u)) * v + dot(grad_x(w.u), grad_x(v))

    walls = {"lateral": front}
    problem = Evolution(ElementHybrid4D(2), form, initial=front, dirichlet=walls, tol=1e-4)
    (last,) = deque(problem.march(space, np.linspace(0, END, steps + 1)), 1)
    return lambda: last.history(SENSORS, END)


def theirs(cube, steps):
    """Backward differences of order 3, with one Cholesky factor for all but the first steps."""
    import ngsolve as ng

    mesh, t, length = ng.Mesh(cube), ng.Parameter(0), END / steps
    space = ng.H1(mesh, order=2, dirichlet=".*")
    u, v = space.TnT()
    mass = ng.BilinearForm(u * v * ng.dx).Assemble().mat
    stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble().mat
    source = ng.BilinearForm((reaction(u) * v).Compile() * ng.dx, nonassemble=True)
    exact, field = front((ng.x, ng.y, ng.z, t), ng.exp), ng.GridFunction(space)
    field.Set(exact, dual=True)
    matrix, load = mass.CreateMatrix(), field.vec.CreateVector()
    values, sources = deque(maxlen=3), deque(maxlen=3)
    for step in range(steps):
        values.appendleft(field.vec.CreateVector())
        sources.appendleft(field.vec.CreateVector())
        values[0].data = field.vec
        source.Apply(field.vec, sources[0])
        leading, *earlier = DIFFERENCES[len(values) - 1]
        if step < len(DIFFERENCES):
            matrix.AsVector().data = leading / length * mass.AsVector() + stiffness.AsVector()
            inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        t.Set((step + 1) * length)
        field.Set(exact, ng.BND, dual=True)
        past = field.vec.CreateVector()
        past[:] = 0
        for factor, value in zip(earlier, values, strict=True):
            past.data += factor / length * value
        load.data = -1 * (mass * past) - matrix * field.vec
        for factor, made in zip(EXTRAPOLATIONS[len(values) - 1], sources, strict=True):
            load.data += factor * made
        field.vec.data += inverse * load
    return lambda: field(mesh(*SENSORS)).ravel()


def measure(method, size, steps, repeats):
    """The root mean square error, the seconds and the megabytes."""
    space, run = (tetrahedra(size), ours) if method == "Ours" else (netgen_cube(size), theirs)
    seconds, read = fastest(lambda: run(space, steps), repeats)
    error = np.sqrt(np.mean((read() - front([*SENSORS, END])) ** 2))
    return float(error), seconds, peak_megabytes()


def main(quick):
    size, repeats = (0.25, 1) if quick else (0.08, 2)
    cases = [("Ours", 8), *([("NGSolve", 120)] if find_spec("ngsolve") else [])]
    runs = [(*case, *isolated(measure, case[0], size, case[1], repeats)) for case in cases]
    if not max(run[2] for run in runs) < size**3:
        raise AssertionError(f"The front is off: {runs}.")
    rows = [
        (name, steps, f"{error:.2e}", f"{s:.2f} s", f"{memory:,.0f} MB", f"{s / runs[0][3]:.2f}")
        for name, steps, error, s, memory in runs
    ]
    header = "Method", "Steps", "Error", "Time", "Peak memory", "Time / ours"
    table("Nagumo's front, at the error of its mesh", header, rows)
    if len(runs) == 1:
        print(ABSENT)
