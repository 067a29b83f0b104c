"""Run an example, the tests, the linters or the benchmarks, or build the manual.

Each command installs what it needs into .venv.

python run.py example NAME [ARGS]    python run.py test [PYTEST ARGS]
python run.py benchmarks [ARGS]      python run.py quick [PYTEST ARGS]
python run.py docs                   python run.py lint
python run.py pictures [NAME ...]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENV = ROOT / ".venv"
PYTHON = ENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
EXTRAS = {
    "example": "all",
    "test": "test",
    "quick": "test",
    "lint": "lint",
    "benchmarks": "benchmarks",
    "docs": "docs",
    "pictures": "all",
}


def python(*arguments: object, cwd: Path = ROOT, **environment: str) -> None:
    code = subprocess.call([PYTHON, *map(str, arguments)], cwd=cwd, env=os.environ | environment)
    if code:
        sys.exit(code)


def install(extra: str) -> None:
    """Install the package with one extra, unless this pyproject.toml has been installed so."""
    stamp, wanted = ENV / f"{extra}.installed", (ROOT / "pyproject.toml").read_bytes()
    if not (stamp.exists() and stamp.read_bytes() == wanted):
        print(f"Installing skfem-cubpyr[{extra}] into {ENV} ...", flush=True)
        venv.create(ENV, with_pip=True, symlinks=os.name != "nt")
        python("-m", "pip", "install", "--quiet", "--editable", f".[{extra}]")
        stamp.write_bytes(wanted)


def main(task: str = "", *arguments: str) -> None:
    examples = {path.stem: path for path in sorted((ROOT / "examples").glob("*.py"))}
    if task not in EXTRAS or (task == "example" and [*arguments, ""][0] not in examples):
        sys.exit(f"{__doc__}\nThe examples are: {', '.join(examples)}.")
    install(EXTRAS[task])
    if task == "example":
        python(examples[arguments[0]], *arguments[1:], cwd=Path.cwd())
    elif task in ("test", "quick"):
        chosen = ("-m", "not slow") if task == "quick" else ()
        parallel = "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"
        python("-m", "pytest", *parallel, *chosen, *arguments, OMP_NUM_THREADS="1")
    elif task == "lint":
        python("-m", "ruff", "check")
        python("-m", "ruff", "format", "--check")
        python("-m", "mypy")
        python("-c", "from importlinter.cli import lint_imports_command as lint; lint()")
    elif task == "docs":
        site = ROOT / "build" / "site"
        strict = "--fresh-env", "--fail-on-warning", "--quiet"
        python("-m", "sphinx", *strict, "--doctree-dir", "build/doctrees", "docs", site, *arguments)
        print(f"Open {site / 'index.html'}")
    elif task == "pictures":
        python("docs/pictures.py", *arguments)
    else:
        python("-m", "benchmarks", *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
