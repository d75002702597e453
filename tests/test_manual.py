"""The examples of the README and the manual, and the tutorials, run as written."""

import ast
import os
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from anndata import AnnData
from nbclient import NotebookClient

import scanpy_lag as sl
from tests import data
from tests.checks import round_trip

ROOT = Path(__file__).parents[1]
# A fence of `python` is run; one of `py` shows code that needs the reader's own files or cluster.
# A fence of `text` right after an example is what that example prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.(\d+)")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


def assert_same_output(printed, shown):
    """The last digit of a decimal may differ by one, since processors round differently."""
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split(), printed
    for found, expected in zip(DECIMAL.finditer(printed), DECIMAL.finditer(shown), strict=True):
        last_digit = 10.0 ** -len(expected[1])
        assert float(found[0]) == pytest.approx(float(expected[0]), abs=1.01 * last_digit), printed


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(example, names)
        assert_same_output(capsys.readouterr().out, shown)
        for each in names.values():
            if isinstance(each, AnnData):
                assert round_trip(each.copy(), tmp_path, "h5ad").uns.keys() == each.uns.keys()


def test_the_table_of_four_cells_in_the_readme():
    adata = sl.datasets.pbmc700()
    sl.pp.latent_log(adata, depth_key="n_counts")
    cells = adata[[92, 288, 127, 192], "CD3D"]
    rows = zip(
        data.dense(cells.X)[:, 0], cells.obs["n_counts"], cells.layers["lag"][:, 0], strict=True
    )
    table = "".join(
        f"| {count:.0f} | {depth:,.0f} | {np.log1p(1e4 * count / depth):.1f} | {value:.1f} |\n"
        for count, depth, value in rows
    )
    assert table in (ROOT / "README.md").read_text("utf-8")


def test_the_page_on_warnings_quotes_real_messages():
    texts = [
        node.value
        for path in ROOT.glob("scanpy_lag/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    quotes = re.findall(r'^\| "(.+?)" \|', page, re.MULTILINE)
    assert len(quotes) > 10
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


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
    env = os.environ | {"SCANPY_LAG_DATA": str(data.DATA.resolve()), "PYTHONPATH": str(ROOT)}
    env.pop("MPLBACKEND", None)  # A backend such as Agg would put no pictures in the notebook.
    NotebookClient(notebook, timeout=900).execute(cwd=tmp_path, env=env)
    assert pictures(notebook) == kept > 0
