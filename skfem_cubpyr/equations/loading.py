"""Read a saved solution."""

from .._runtime.types import FilePath
from ..formats.archive import Archive, check_version, checked_reals
from ..formats.opening import CUT_OFF, reading
from ..results.archive import (
    FORMAT,
    VERSION,
    unpacked_fields,
    unpacked_material,
    unpacked_unknowns,
)
from ..results.solution import Solution, SolverStatistics, make_solution
from .heat.inputs import HeatInputs
from .heat.problem import Heat
from .heat.solution import restored_heat
from .wave.inputs import Medium, WaveInputs
from .wave.problem import Wave
from .wave.run import FIELDS
from .wave.solution import WaveSolution, with_medium


def load_solution(path: FilePath, problem: Heat | Wave | None = None) -> Solution:
    """Read an ``.npz`` file that ``solution.save`` wrote.

    The file holds materials that are numbers or tables, but no functions. Pass the ``problem`` for
    what needs those: a heat problem's error indicators, and the flux or the energy in a
    material that is given by functions.
    """
    with reading(path, "solution") as file:
        archive = Archive(file)
        arrays = archive.arrays()
        if str(arrays.get("format")) != FORMAT:
            raise ValueError(
                "it is no file that solution.save wrote; a mesh needs MeshHybrid4D.load."
            )
        try:
            check_version(arrays, VERSION)
            mesh, fields = unpacked_fields(archive, arrays)
            iterations, residual, steps = checked_reals(arrays["effort"], (3,)).tolist()
            statistics = SolverStatistics(int(iterations), residual, int(steps))
            equation = str(arrays["equation"])
            if equation not in ("heat", "wave", "forms"):
                raise ValueError(f"it names the unknown equation {equation!r}. {CUT_OFF}")
            if equation == "forms":
                unknowns = list(unpacked_unknowns(arrays))
                return make_solution(Solution, mesh, fields, statistics, None, unknowns)
            if not (problem is None or isinstance(problem, Wave if equation == "wave" else Heat)):
                raise ValueError(f"it solves a {equation} problem, not a {type(problem).__name__}.")
            if equation == "wave":
                given = unpacked_material(arrays)
                medium = WaveInputs(vars(problem)).medium if problem else given and Medium(**given)
                ordered = {name: fields[name] for name in FIELDS[: max(2, len(fields))]}
                solution = make_solution(WaveSolution, mesh, ordered, statistics)
                return with_medium(solution, medium or None)
            inputs = None if problem is None else HeatInputs(vars(problem))
            return restored_heat(mesh, fields["temperature"], statistics, arrays, inputs)
        except KeyError as error:
            raise ValueError(f"the entry {error} is missing. {CUT_OFF}") from None
