"""The interface that the manual shows, as data. At a release, record it for the guard:

python -m tests.released.interface > tests/data/COMMIT/interface.json
"""

import dataclasses
import importlib
import inspect
import json
import re

MODULES = ("skfem_cubpyr", "skfem_cubpyr.helpers", "skfem_cubpyr.visuals")
_SPECIAL = ("__init__", "__call__")
NO_DEFAULT = "required"
# Only the solvers make these two solutions, and these members of a cell serve the package alone.
_NOT_SHOWN = re.compile(
    r"(Heat|Wave)Solution\.__init__"
    r"|Ref\w+\.(axes|from_canonical|key|origin|plural|shape|to_canonical|volume)"
)


def is_shown(path):
    return not _NOT_SHOWN.fullmatch(path.partition(":")[2])


def parameters(function):
    """The name, the kind and the default of each public argument; ``None`` for a plain value."""
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    return [
        [p.name, p.kind.name, NO_DEFAULT if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _is_refusal(member):
    return isinstance(member, property) and (member.__doc__ or "").startswith("Not available")


def _members(cls):
    """The public members that this package gives a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("skfem_cubpyr")]
    names = {name for base in ours for name in vars(base)}
    return {
        name: parameters(getattr(cls, name))
        for name in sorted(names)
        if (name in _SPECIAL or not name.startswith("_")) and not _is_refusal(getattr(cls, name))
    }


def interface():
    """The arguments of every public name, by its dotted path."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}:{name}"
            found[path] = parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{member}": p for member, p in _members(value).items()}
            elif dataclasses.is_dataclass(value):
                found |= {f"{path}.{field.name}": None for field in dataclasses.fields(value)}
    return {path: arguments for path, arguments in found.items() if is_shown(path)}


if __name__ == "__main__":
    rows = (f" {json.dumps(path)}: {json.dumps(value)}" for path, value in interface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
