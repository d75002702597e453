"""What the examples of docs/samples.md do with other input than the page's own."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, studies
from tests.checks import close, import_or_skip

PAGE = (Path(__file__).parents[2] / "docs" / "samples.md").read_text("utf-8")


def run_example(words, names):
    """Run the one example that has these words, among the variables `names`."""
    examples = re.findall(r"^```py(?:thon)?\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    (example,) = (each for each in examples if words in each)
    exec(example, names)


def test_count_matrices_are_read_as_well_as_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, counts = {}, data.simulate(36, np.full(120, 9), 0.1).to_df()
    run_example("samples = pd.DataFrame", names)
    for k, path in enumerate(names["samples"]["path"]):
        counts[3 * k : 3 * k + 3].T.to_csv(path)
    run_example("def read", names)
    close(names["adata"].to_df()[counts.columns], counts)
    assert names["adata"].obs["condition"].tolist() == ["control"] * 18 + ["treated"] * 18


def test_the_clusters_mix_the_conditions_of_a_strong_treatment(public):
    adata = public("kang_donors").copy()
    adata.obs["sample"] = adata.obs["donor"].astype(str) + adata.obs["condition"].astype(str)
    run_example("sc.tl.leiden", {"adata": adata, "sc": sc})
    shares = pd.crosstab(adata.obs["leiden"], adata.obs["condition"], normalize="index")
    assert shares["stim"].between(0.25, 0.75).all()
    types = pd.crosstab(adata.obs["leiden"], adata.obs["label"])
    assert {"CD14 Mono", "CD16 Mono", "DC", "B", "CD4 Naive T"} <= set(types.idxmax(axis=1))
    assert types.max(axis=1).sum() > 0.75 * types.to_numpy().sum()


@pytest.mark.slow
def test_decoupler_finds_the_pathway_that_rose():
    import_or_skip("decoupler")
    adata = studies.study(["ab"] * 3, np.log(3) * (np.arange(studies.N_GENES) >= 1197), n_cells=10)
    adata.var_names = [*adata.var_names[:-3], "CD52", "LY6E", "S100A4"]
    adata.obs["type"] = "T"
    adata.obs["condition"] = adata.obs["side"].map({"a": "treated", "b": "control"})
    options = {"reference": "control", "sample_key": "donor", "groupby": "type"}
    names = {"pd": pd, "table": sl.tl.compare_conditions(adata, "condition", **options)}
    run_example("import decoupler", names)
    assert names["activity"]["response"].item() > 5
    assert names["adjusted_p_values"]["response"].item() < 1e-6
