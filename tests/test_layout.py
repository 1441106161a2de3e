"""The folders depend on each other as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jax_dqp"


def imports_of(file):
    """Dotted names, so that `from jax_dqp import _paths` is `jax_dqp._paths`."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("_core", r"jax\b|jax_dqp\._(fast|general|rules)"),
        ("_general", r"jax\b|jax_dqp\._(fast|rules)"),
        ("_fast", r"jax_dqp\._(general|rules|paths)"),
        # These two list what they may import, so that a new module above them is forbidden too.
        ("_rules", r"jax_dqp\b(?!\._(rules|paths|crossing|core|status)\b)"),
        ("_crossing", r"jax_dqp\b(?!\._(crossing|core|status)\b)"),
    ],
)
def test_a_folder_imports_only_what_it_may(folder, forbidden):
    files = list((PACKAGE / folder).rglob("*.py"))
    found = [(x.name, name) for x in files for name in imports_of(x) if re.match(forbidden, name)]
    assert files and found == []
