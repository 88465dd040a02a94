"""What import-linter cannot see: the names that one module takes from another."""

import ast
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("rsdcm_bids", "interfaces", "workflows", "benchmarks", "scripts")


def private_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if alias.name.startswith("_") and not alias.name.endswith("__"):
                    yield node.module, alias.name


def is_module(parent, name):
    return bool(find_spec(parent).submodule_search_locations and find_spec(f"{parent}.{name}"))


def test_no_module_imports_anothers_underscore_names():
    taken = [
        f"{path.relative_to(ROOT)} imports {module}.{name}"
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*.py")
        for module, name in private_names(path)
        if not is_module(module, name)
    ]
    assert taken == []
