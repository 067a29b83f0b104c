"""Kernels run whatever the state of their cache, each case in processes of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from .kit import ROOT

MODULE = """
from ._runtime.compiled import compiled

@compiled
def square(x):
    return x * x

@compiled
def squares(n):
    total = 0
    for k in range(n):
        total += square(k)
    return total
"""
PROGRAM = """
import sys
sys.stderr.isatty = lambda: {terminal}
from package import kernels
{meanwhile}
print(kernels.squares(10), kernels.squares(100), kernels.square(1.5))
"""
RIGHT = "285 328350 2.25\n"


@pytest.fixture
def folder(tmp_path):
    """A package of a few kernels and the module that compiles them."""
    package = tmp_path / "package"
    (package / "_runtime").mkdir(parents=True)
    shutil.copy(ROOT / "skfem_cubpyr" / "_runtime" / "compiled.py", package / "_runtime")
    (package / "kernels.py").write_text(MODULE, encoding="utf-8")
    return package


def start(folder, terminal=True, meanwhile="", **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM.format(terminal=terminal, meanwhile=meanwhile)],
        cwd=folder.parent,
        env=inherited | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def notices(process):
    """How often a process that ends with the right answer has said that it compiles."""
    out, errors = process.communicate()
    assert out == RIGHT, errors
    assert len(errors.splitlines()) == errors.count("is compiling")
    return errors.count("is compiling")


@pytest.mark.slow
def test_importing_the_package_does_not_import_numba():
    code = "import sys, skfem_cubpyr, skfem_cubpyr.helpers; sys.exit('numba' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", code], cwd=ROOT) == 0


@pytest.mark.slow
def test_a_terminal_is_told_once_and_damage_to_the_cache_is_mended(folder):
    assert [notices(start(folder)) for _ in range(2)] == [1, 0]
    damages = {
        "*.nbc": lambda content: content[:1500] + bytes(200) + content[1700:],
        "*.nbi": lambda content: content[:20],
        "*.crc": lambda content: b"\xff",
    }
    for pattern, damage in damages.items():
        for file in (folder / "__pycache__").glob(pattern):
            file.write_bytes(damage(file.read_bytes()))
        assert notices(start(folder)) == 1
    assert notices(start(folder)) == 0


@pytest.mark.slow
def test_a_change_to_a_kernel_reaches_its_callers_in_other_files(folder):
    head, square, squares = MODULE.split("@compiled")
    inner = f"{head}@compiled{square}"
    outer = f"{head}from .inner import square\n@compiled{squares}"
    (folder / "kernels.py").write_text(outer, encoding="utf-8")
    (folder / "inner.py").write_text(inner.replace("x * x", "x * x * x"), encoding="utf-8")
    assert start(folder).communicate()[0] == "2025 24502500 3.375\n"
    (folder / "inner.py").write_text(inner, encoding="utf-8")
    assert [notices(start(folder)) for _ in range(2)] == [1, 0]


@pytest.mark.slow
def test_an_upgrade_of_a_constant_reaches_the_kernels_and_leaves_no_old_files(folder):
    """Even if it comes between the import and the first kernel of some process."""
    source = "from .far.away import POWER" + MODULE.replace("x * x", "x**POWER")
    (folder / "kernels.py").write_text(source, encoding="utf-8")
    (folder / "far").mkdir()
    (folder / "far" / "away.py").write_text("POWER = 1 + 2", encoding="utf-8")
    upgrade = "import pathlib; pathlib.Path('package/far/away.py').write_text('POWER = 2')"
    assert start(folder, meanwhile=upgrade).communicate()[0] == "2025 24502500 3.375\n"
    (folder / "__pycache__" / "kernels.of_an_old_release-1.py311.nbi").touch()
    old = {file for file in (folder / "__pycache__").iterdir() if file.suffix != ".pyc"}
    assert [notices(start(folder)) for _ in range(2)] == [1, 0]
    assert len(old) > 1
    assert not any(file.exists() for file in old)


@pytest.mark.slow
def test_processes_may_compile_at_once_and_a_log_is_told_nothing(folder):
    processes = [start(folder, terminal=False) for _ in range(4)]
    assert [notices(process) for process in processes] == [0] * 4
    notices(start(folder))
    assert notices(start(folder)) == 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
@pytest.mark.parametrize(("home", "expected"), [("home", [1, 0]), ("__pycache__", [1, 1])])
def test_a_read_only_install(folder, home, expected):
    """A file in the folder's place stops even an administrator from writing there."""
    (folder / "__pycache__").touch()
    variables = {"HOME": str(folder / home), "XDG_CACHE_HOME": str(folder / home / "cache")}
    assert [notices(start(folder, **variables)) for _ in range(2)] == expected
