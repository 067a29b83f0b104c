"""The tests and the benchmarks need nothing that Windows lacks."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from benchmarks import common

from .kit import ROOT

WITHOUT_POSIX = """
import importlib, pkgutil, sys
sys.modules.update(resource=None, fcntl=None, pwd=None)
for package in ("benchmarks", "skfem_cubpyr"):
    path = importlib.import_module(package).__path__
    for module in pkgutil.walk_packages(path, package + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
"""


@pytest.mark.slow
def test_every_module_imports_without_posix_modules():
    command = [sys.executable, "-c", WITHOUT_POSIX]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_peak_memory_on_windows(monkeypatch):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(peak_wset=250_000_000))
    monkeypatch.setitem(sys.modules, "psutil", SimpleNamespace(Process=lambda: process))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(common, "sys", SimpleNamespace(platform="win32"))
    assert common.peak_megabytes() == 250
