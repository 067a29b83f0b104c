"""Our cases in mlhp and pbf, by Kopp and Carraturo, with the best settings that we have found.

They come with the extra ``peers``, which needs Intel's MKL. Both take Crank–Nicolson's steps on an
hp mesh that follows the beam.
"""

import contextlib
import io
from importlib.util import find_spec

import numpy as np
from scipy.sparse import csr_matrix

ABSENT = "\nmlhp and pbf are absent. On x86-64, `pip install '.[peers]'` adds them to this table."


def installed():
    return all(map(find_spec, ("mlhp", "pbf")))


def load():
    """Import them before a clock starts."""
    import mlhp.mkl
    import pbf  # noqa: F401

    mlhp.config.numThreads = 1


def _wake(lead):
    """Four levels wherever the beam will be for the time ``lead``, and fewer where it has been."""
    from pbf import LaserRefinementPoint

    delays = [0, *(lead + np.array([0, 0.002, 0.008, 0.03, 0.1]))]
    widths = 0.13 * np.array([1, 1, 1.3, 2, 3, 4])
    levels = [4.4, 4.4, 3.5, 2.5, 1.5, 0.5]
    flattening = [0.5, 0.5, 0.5, 0.8, 1, 1]
    return list(map(LaserRefinementPoint, delays, widths, levels, flattening))


def laser(case, width=8, reads=8, degree=2, steps=18, first_depth=0.6):
    """The readings of the module ``case``. Between two, one mesh and one factor serve all steps."""
    import mlhp
    import pbf

    dt = case.READ / steps
    across = np.linspace(-width / 2, width / 2, width + 1).tolist()
    plate = mlhp.makeGrid([across, across, [0, first_depth, case.DEPTH]])
    track = [
        pbf.LaserPosition(xyz=case.path(t).tolist(), time=t, power=1)
        for t in np.arange(0, (reads + 0.4) * case.READ, 0.4 * case.READ)
    ]
    material = [mlhp.scalarField(4, value) for value in (case.CAPACITY, case.KAPPA, 0.0)]
    inertia = mlhp.l2DomainIntegrand(
        rhs=mlhp.scalarField(3, 0.0), mass=mlhp.scalarField(3, 2 * case.CAPACITY / dt)
    )

    def add_beam(load, t):
        """By the trapezoidal rule over the step from t."""
        centres = case.path([t, t + dt])[:2].T
        squares = (f"(x - ({x:.12f}))**2 + (y - ({y:.12f}))**2" for x, y in centres)
        spots = " + ".join(f"exp({-2 / case.RADIUS**2} * ({square}))" for square in squares)
        flux = mlhp.scalarField(3, f"{case.POWER / (np.pi * case.RADIUS**2)} * ({spots})")
        mlhp.integrateOnSurface(basis, mlhp.neumannIntegrand(flux), [load], top)

    basis = mlhp.makeHpTrunkSpace(mlhp.makeRefinedGrid(plate), 1)
    u = mlhp.DoubleVector(basis.ndof(), 0.0)
    readings = []
    for start in case.READ * np.arange(reads):
        end = start + case.READ
        mesh = mlhp.makeRefinedGrid(plate)
        mesh.refine(pbf.laserTrackPointRefinement(track, _wake(case.READ - dt), end, 3))
        old_basis, basis = basis, mlhp.makeHpTrunkSpace(mesh, degree)
        top = mlhp.quadratureOnMeshFaces(mesh, [4], mlhp.relativeQuadratureOrder(3, degree - 1))

        # The first step starts from the old mesh.
        A = mlhp.allocateSparseMatrix(basis)
        load = mlhp.allocateRhsVector(A)
        step = mlhp.transientPoissonIntegrand(*material, u, [start, start + dt], 0.5)
        mlhp.integrateOnDomain(old_basis, basis, step, [A, load])
        add_beam(load, start)
        solve = mlhp.mkl.pardisoFactorize(A, symmetric=True)
        u = solve(load)

        # The others solve for the sum of the old and the new values, which needs only the mass.
        M = mlhp.allocateSparseMatrix(basis)
        mlhp.integrateOnDomain(basis, inertia, [M, mlhp.allocateRhsVector(M)])
        mass = csr_matrix(*M.csr_arrays)
        for t in start + dt * np.arange(1, steps):
            load = mlhp.DoubleVector(mass @ u.array)
            add_beam(load, t)
            u = mlhp.DoubleVector(solve(load).array - u.array)
        del solve
        readings.append(mlhp.scalarEvaluator(basis, u)(*np.ascontiguousarray(case.sensors(end))))
    return np.array(readings)


def melt_pool(case, name, length, levels, steps=50):
    """The temperature in half of the plate after a track of some length, as a function in SI."""
    import mlhp
    import pbf

    units = pbf.units
    power, speed, _ = case.CASES[name]
    duration = length / speed
    ends = [0.0, case.SOLIDUS]

    def clamped(values, unit):
        return pbf.temperatureFunction(ends, [unit * value for value in values])

    metal = pbf.makeMaterial("IN625")
    metal.density = clamped([case.DENSITY] * 2, units.kg / units.m**3)
    metal.specificHeatCapacity = clamped(case.SPECIFIC_HEAT, units.J / units.kg)
    metal.heatConductivity = clamped(case.CONDUCTIVITY, units.W / units.m)
    x, y, z = (units.m * axis for axis in case.axes(length))
    plate = mlhp.makeGrid([x.tolist(), y.tolist(), (-z[::-1]).tolist()])
    track = [
        pbf.LaserPosition([units.m * (case.START + speed * t), 0, 0], t, power * units.W)
        for t in (0, duration)
    ]
    beam = pbf.gaussianBeam(sigma=units.m * case.RADIUS / 2, absorptivity=case.ABSORBED)
    problem = pbf.ThermalProblem(pbf.ProcessSimulation(plate, metal), degree=1, theta=0.5)
    problem.addSource(pbf.volumeSource(track, beam, depthSigma=units.m * case.DEPTH))
    problem.addRefinement(pbf.laserRefinement(track, 0.01, units.m * speed, levels))
    with contextlib.redirect_stdout(io.StringIO()):
        state = pbf.makeThermalState(problem, plate)
        state = pbf.computeThermalProblem(problem, state, duration / steps, duration, rtol=1e-4)
    temperature = pbf.thermalEvaluator(state)

    def in_si(points):
        x, y, z = units.m * np.reshape(points, (3, -1))
        return np.reshape(temperature(x, y, -z), np.shape(points)[1:])

    return in_si


def powder_track(case, finer, steps=16):
    """The readings of the module ``case``, at degree 2 on cells of 1/2.

    Powder has a grid of its own, which is halved so many times ``finer``.
    """
    import mlhp
    import pbf

    melting = [case.SOLIDUS, case.LIQUIDUS]

    def material(*conductivities):
        made = pbf.makeMaterial("IN625")
        made.density = made.specificHeatCapacity = pbf.temperatureFunction(1.0)
        made.heatConductivity = pbf.temperatureFunction(melting, list(conductivities))
        made.solidTemperature, made.liquidTemperature = melting
        made.latentHeatOfFusion = 0.0
        return made

    top = case.LAYER  # its z points up from the plate
    x, y, z = (np.arange(2 * size + 1) / 2 for size in case.SIZE)
    plate = mlhp.makeGrid([x.tolist(), y.tolist(), (top - z[::-1]).tolist()])
    simulation = pbf.ProcessSimulation(plate, material(1.0, 1.0), top, ambientTemperature=0.0)
    simulation.setMaterials(powder=material(case.LOOSE, 1.0))
    track = [pbf.LaserPosition([case.PATH(t)[0], 0, top], t, case.POWER) for t in (0, case.OFF)]
    problem = pbf.ThermalProblem(simulation, degree=2, theta=0.5)
    problem.addSource(pbf.volumeSource(track, pbf.gaussianBeam(case.RADIUS / 2, 1.0), case.DEPTH))
    readings, dt = [], 1.000001 * case.END / steps
    with contextlib.redirect_stdout(io.StringIO()):
        state = pbf.makeThermalState(problem, plate, srefinement=finer, powderHeight=top)
        for t in (case.OFF, *case.READ):
            state = pbf.computeThermalProblem(problem, state, dt, t - state.time, rtol=1e-3)
            problem.clearSources()  # or the next step would still have half of the beam
            readings.append(pbf.thermalEvaluator(state)(*case.SENSORS[:2], top - case.SENSORS[2]))
    return readings[1:]
