"""Real runs under mpiexec."""

import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.clusters import available, launcher

from ..io.test_slices import read_series
from ..kit import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not available() and not os.environ.get("SKFEM_CUBPYR_NEED_PETSC"),
        reason="the cluster tests need mpiexec, petsc4py and mpi4py; see docs/clusters.md",
    ),
]


def run(ranks, *arguments, fails=False, cwd=ROOT, **environment):
    # mpi4py's runner ends all ranks if a test's own assertion fails on one.
    start = (
        arguments if cwd != ROOT else ["-m", "mpi4py", "-m", "tests.linalg.on_ranks", *arguments]
    )
    env = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT), **environment}
    command = [*launcher(ranks), sys.executable, *map(str, start)]
    done = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, timeout=300, check=False
    )
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_solutions_agree_with_the_serial_ones(ranks):
    run(ranks, "agree")


def test_curved_cells_on_ranks(tmp_path):
    run(2, "curved", tmp_path)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_marching_agrees_with_the_serial_one(ranks, tmp_path):
    run(ranks, "marching", tmp_path)
    for name in ("heat", "laser"):
        assert [step[2] for step in read_series(tmp_path / f"{name}.pvd")] == pytest.approx(
            [0.3] * 4
        )


def test_complex_fields_and_a_march_backwards_are_exact_on_ranks():
    run(2, "complex_and_backward")


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_own_forms_and_tolerances_agree_with_the_serial_march(ranks, tmp_path):
    run(ranks, "own_forms", tmp_path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_contact_deposition_pools_and_histories_agree_with_the_serial_ones(ranks, tmp_path):
    run(ranks, "process", tmp_path)


def test_powder_on_ranks(tmp_path):
    run(2, "powder", tmp_path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_meshes_refined_in_space_agree_with_the_serial_ones(ranks, tmp_path):
    run(ranks, "in_space", tmp_path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_moving_product_slabs_agree_with_the_serial_ones(ranks, tmp_path):
    run(ranks, "moving", tmp_path)


def test_accuracy_and_beams_agree_with_the_serial_march():
    run(2, "accuracy_and_beams")


def test_ranks_close_their_own_cells_of_a_refined_slab():
    run(3, "closing")


def test_parts_of_an_extrusion_build_no_cells(tmp_path):
    run(3, "lazy", tmp_path)


def test_a_failure_leaves_the_last_whole_files(tmp_path):
    run(3, "failing", tmp_path)
    assert [step[0] for step in read_series(tmp_path / "u.pvd")] == pytest.approx([0.1, 0.2])


def test_only_the_ranks_of_a_communicator_take_part():
    run(3, "some_ranks")


def test_iterations_stay_level():
    run(2, "level")


def test_the_global_numbering():
    run(3, "numbering")


def test_integrals_own_forms_and_time_series(tmp_path):
    run(3, "results", tmp_path)
    for name in ("pvd.pvd", "xdmf.xdmf", "pvd2.pvd", "xdmf2.xdmf"):
        steps = list(read_series(tmp_path / name))
        assert [step[0] for step in steps] == [0, 0.5, 0.9]
        for time, x, volume, fields in steps:
            assert volume == pytest.approx(1)
            assert np.allclose(fields["u<"], x.sum(axis=0) + time)


def test_refusals_reach_every_rank():
    run(3, "refusals")


def test_an_error_of_one_rank_is_the_same_on_all():
    run(3, "same_errors")


def test_one_failing_rank_ends_all(tmp_path):
    run(3, "one_fails", tmp_path, fails=True)
    assert ["the sensor table is missing" in (tmp_path / str(r)).read_text() for r in range(3)] == [
        True
    ] * 3


def test_petscs_options_take_effect():
    printed = run(
        2, "options", "-ksp_monitor", "-ksp_view", PETSC_OPTIONS="-pc_type jacobi -ksp_type bcgs"
    )
    assert printed.count(" 0 KSP Residual norm") == 2  # once a slab
    assert "type: jacobi" in printed
    assert "type: bcgs" in printed


def test_the_example_prints_once(tmp_path):
    assert run(2, ROOT / "examples" / "cluster.py", "2", cwd=tmp_path).count("8,609 DOFs") == 1
    assert len(list(read_series(tmp_path / "cluster.pvd"))) == 5
