"""Find the experiments: the modules of this package that define `run` and `draw`."""

import ast
import importlib
from pathlib import Path
from types import ModuleType

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError


def summaries() -> dict[str, str]:
    """Return each experiment's name and summary, without importing any."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("*.py")):
        module = ast.parse(path.read_bytes())
        functions = {node.name for node in module.body if isinstance(node, ast.FunctionDef)}
        if {"run", "draw"} <= functions:
            found[path.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def load(name: str) -> ModuleType:
    names = list(summaries())
    if name not in names:
        hint = suggestion(name, names) or f"; there are {', '.join(names)}"
        raise InputError(f"no experiment is named {name!r}{hint}")
    return importlib.import_module(f"{__package__}.{name}")
