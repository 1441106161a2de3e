"""The folders depend on each other as docs/architecture.md says."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jax_dqp"


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("_core", r"jax\b|jax_dqp\._(fast|general|rules)"),
        ("_general", r"jax\b|jax_dqp\._(fast|rules)"),
        ("_fast", r"jax_dqp\._general"),
    ],
)
def test_a_folder_imports_only_what_it_may(folder, forbidden):
    files = list((PACKAGE / folder).rglob("*.py"))
    pattern = re.compile(rf"^\s*(from|import) ({forbidden})", re.MULTILINE)
    assert files and [x.name for x in files if pattern.search(x.read_text(encoding="utf-8"))] == []
