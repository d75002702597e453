"""The examples of the README and the manual, and the tutorials, run as written."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from anndata import AnnData
from nbclient import NotebookClient

from tests import data
from tests.checks import round_trip

ROOT = Path(__file__).parents[1]
# A fence of `python` is run; one of `py` shows code that needs the reader's own files or cluster.
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(example, names)
        for each in names.values():
            if isinstance(each, AnnData):
                assert round_trip(each.copy(), tmp_path, "h5ad").uns.keys() == each.uns.keys()
    assert "lag_mu" in names["adata"].var


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorial(public, path, tmp_path):
    def pictures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, as_version=4)
    kept = pictures(notebook)
    env = os.environ | {"SCANPY_LAG_DATA": str(data.DATA.resolve())}
    NotebookClient(notebook, timeout=900).execute(cwd=tmp_path, env=env)
    assert pictures(notebook) == kept > 0
