"""Every program in the README and the manual runs, and prints what its comments say."""

import re
import runpy
import shlex
import shutil
import sys
from decimal import Decimal

import matplotlib.pyplot as plt
import pytest

import skfem_cubpyr
import skfem_cubpyr.helpers
import skfem_cubpyr.visuals

from .formats.test_vtk import FLUENT
from .kit import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {path.stem for path in (ROOT / "examples").glob("*.py")}
VALUE = re.compile(r"True|False|nan|-?\d+\.?\d*(?:e[-+]?\d+)?")


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    """The code of each block, after so many blank lines that its lines keep their numbers."""
    text = text_of(page)
    for block in re.finditer(r"(?ms)^```(\w*)\n(.*?)^```$", text):
        if block[1] in languages:
            yield "\n" * text.count("\n", 0, block.start(2)) + block[2]


def commands(prefix):
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    return [line for line in lines if line.startswith(prefix)]


def agrees(printed, stated):
    """Whether each printed number is within one unit of the stated one's last digit."""

    def is_close(a, b):
        if b.isalpha() or b.isdigit():
            return a.rstrip(".") == b
        return abs(float(a) - float(b)) < 10.0 ** Decimal(b).as_tuple().exponent

    printed, stated = VALUE.findall(printed), VALUE.findall(stated)
    return len(printed) == len(stated) and all(map(is_close, printed, stated))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A current folder with the files that the manual's programs read."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "pipe.msh").write_text(FLUENT)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page, "python", "py"))], ids=lambda p: p.stem
)
def test_the_programs_print_what_their_comments_say(page, clone):
    """A page is one program. A comment after a ``print`` states what that prints last."""
    if page.stem == "clusters":
        pytest.importorskip("petsc4py")
    printed = {}

    def record(*values):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

    names = {"print": record}
    for code in blocks(page, "python", "py"):
        exec(compile(code, page, "exec"), names)
    lines = enumerate(text_of(page).splitlines(), 1)
    stated = {i: line.split("  # ")[1] for i, line in lines if re.match(r" *print\(.*  # ", line)}
    assert stated
    assert {i: printed[i] for i in stated if not agrees(printed[i], stated[i])} == {}


@pytest.mark.parametrize(
    ("printed", "stated", "expected"),
    [
        ("[0.0562 1.]", "0.056 1.00", True),
        ("0.0572", "0.056", False),
        ("255", "256", False),
        ("1.0 2.0", "1.0", False),
        ("nan", "0.5", False),
        ("False", "True", False),
    ],
)
def test_a_wrong_comment_is_seen(printed, stated, expected):
    assert agrees(printed, stated) is expected


@pytest.mark.parametrize("command", commands("python -m skfem_cubpyr"))
def test_the_packages_commands_run(command, clone, monkeypatch, capsys):
    brief = re.sub(r"--seconds \S+", "--seconds 0.2", command)
    _, _, module, *arguments = shlex.split(brief, comments=True)
    monkeypatch.setattr(sys, "argv", [module, *arguments])
    monkeypatch.delitem(sys.modules, f"{module}.__main__", raising=False)
    statuses = []
    monkeypatch.setattr(sys, "exit", statuses.append)
    runpy.run_module(module, run_name="__main__")
    assert not any(statuses)
    assert capsys.readouterr().out


def test_the_commands_of_run_py_exist():
    tasks = runpy.run_path(str(ROOT / "run.py"))["EXTRAS"]
    calls = [shlex.split(command, comments=True)[2:] for command in commands("python run.py")]
    assert {"example", "test"} <= {call[0] for call in calls} <= set(tasks)
    assert {call[1] for call in calls if call[0] == "example"} <= EXAMPLES


def test_the_reference_lists_every_public_name():
    text = text_of("docs/reference.md")
    modules = (skfem_cubpyr, skfem_cubpyr.helpers, skfem_cubpyr.visuals)
    assert [name for module in modules for name in module.__all__ if f"`{name}`" not in text] == []


def test_the_gallery_shows_every_example():
    entry = r"\[!\[\]\(images/(\w+)\.png\) `\1`\]\(\.\./examples/\1\.py\)"
    assert set(re.findall(entry, text_of("docs/gallery.md"))) == EXAMPLES


def test_the_citation_and_the_changelog_have_the_version():
    assert f"\nversion: {skfem_cubpyr.__version__}\n" in text_of("CITATION.cff")
    assert f"\n## {skfem_cubpyr.__version__}\n" in text_of("CHANGELOG.md")
