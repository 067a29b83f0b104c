"""Every call that the manual of a release showed still binds in the same way."""

import importlib
import json
from functools import reduce

import pytest

from ..kit import ROOT
from .interface import MODULES, NO_DEFAULT, parameters

RECORDS = sorted((ROOT / "tests" / "data").glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(released, current):
    """How the ``current`` arguments would break a call written for the ``released`` ones."""
    now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(current)}
    for position, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_position, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        elif kind in POSITIONAL and new_position != position:
            yield f"{name} has moved"
        if default not in (NO_DEFAULT, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default == NO_DEFAULT and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def faults(path, released):
    module, _, dotted = path.partition(":")
    module = importlib.import_module(module)
    names = dotted.split(".")
    if names[0] not in module.__all__:
        return ["not in __all__"]
    try:
        value = reduce(getattr, names, module)
    except AttributeError:
        return ["gone"]
    if released is None:
        return []
    current = parameters(value)
    return ["not callable"] if current is None else list(breaks(released, current))


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.parent.name)
def test_released_names_keep_their_arguments(record):
    released = json.loads(record.read_text(encoding="utf-8"))
    assert {path.partition(":")[0] for path in released} == set(MODULES)
    found = {path: faults(path, arguments) for path, arguments in released.items()}
    assert {path: fault for path, fault in found.items() if fault} == {}


def test_every_release_is_on_record():
    assert {"a9b3110", "60f3f5c", "c28343a"} <= {path.parent.name for path in RECORDS}


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, c=2, d=3: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is now KEYWORD_ONLY"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_the_guard_sees_each_kind_of_break(changed, expected):
    released = parameters(lambda a, b=1, *, c=2, _private=None: 0)
    assert list(breaks(released, parameters(changed))) == expected
