"""The code in the manual and the notebooks runs."""

import os
import re
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import jax_dqp

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def python_blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [x for x in PAGES if python_blocks(x)], ids=name_of)
def test_a_pages_code_runs(page):
    """The blocks of a page share their names, and check their own claims."""
    with jax.enable_x64(False):
        exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [jax_dqp, jax_dqp.diagnostics], ids=lambda x: x.__name__)
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8").splitlines()
    for name in (x for x in module.__all__ if callable(getattr(module, x))):
        assert ">>>" in getattr(module, name).__doc__, name
        assert f"::: {module.__name__}.{name}" in reference


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_has_its_plot_and_runs(path, monkeypatch):
    def has_plot():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    assert has_plot()
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    NotebookClient(notebook, timeout=600).execute()
    assert has_plot()
