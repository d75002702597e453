"""Whatever came before, the import's results are those of the true counts and divisor."""

import tempfile
import warnings
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, round_trip

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = st.integers(0, 9)


def start():
    adata = data.simulate_types(260, 160, median_depth=1500)
    counts = data.dense(adata.X)
    counts[::2, 0] += np.rint(counts[::2].sum(axis=1))  # a globin, so that divisors differ
    return anndata.AnnData(sparse.csr_matrix(counts), adata.obs[["label"]], adata.var)


class Notebook(RuleBasedStateMachine):
    """`counts` and `depth` are the truth about X; `in_raw` is that about `.raw`."""

    on_dask = raw_holds_our_values = False

    def __init__(self):
        super().__init__()
        self.adata = start()
        names = self.adata.obs_names, self.adata.var_names
        self.counts, self.in_raw = pd.DataFrame(data.dense(self.adata.X), *names), None
        self.normalise(sc, 1e4)

    def reset(self, values=None):
        values = self.counts if values is None else values
        self.adata.X = sparse.csr_matrix(values.to_numpy(), dtype=np.float32)
        self.adata.uns.pop("log1p", None)
        self.scaled = self.holds_our_values = False

    def log(self, module, depth):
        module.pp.log1p(self.adata)
        self.depth = depth

    def normalise(self, module, target_sum):
        self.reset()
        module.pp.normalize_total(self.adata, target_sum=target_sum)
        self.log(module, self.counts.sum(axis=1))

    @rule(module=st.sampled_from([sc, scanpy]), target_sum=st.sampled_from([None, 1e4]))
    def normalise_again(self, module, target_sum):
        self.normalise(module, target_sum)

    @rule(
        log1p=st.sampled_from([sl.pp.log1p, sl.pp.latent_log]),
        target_sum=st.sampled_from([None, 1e4]),
    )
    def our_log1p(self, log1p, target_sum):
        self.reset()
        scanpy.pp.normalize_total(self.adata, target_sum=target_sum)
        log1p(self.adata)
        self.depth, self.holds_our_values = self.counts.sum(axis=1), True

    @initialize(start_with=st.sampled_from(["scanpy's log1p", "our log1p", "that and raw"]))
    def begin(self, start_with):
        if start_with != "scanpy's log1p":
            self.our_log1p(sl.pp.latent_log, 1e4)
        if start_with == "that and raw":
            self.set_raw()
            self.drop_genes(4)

    @rule(module=st.sampled_from([sc, scanpy]), seed=SEEDS)
    def own_size_factors(self, module, seed):
        noise = np.random.default_rng(seed).lognormal(0, 0.3, len(self.counts))
        depth = self.counts.sum(axis=1) * noise
        self.reset(self.counts.div(depth / depth.mean(), axis=0))
        self.log(module, depth)

    @rule()
    def log_without_normalising(self):
        self.reset()
        self.log(sc, 0 * self.counts.sum(axis=1) + 1000)

    @rule(seed=SEEDS)
    def downsample(self, seed):
        self.counts[:] = np.random.default_rng(seed).binomial(self.counts.astype(int), 0.8)
        self.normalise(sc, None)

    @precondition(lambda self: self.adata.n_vars > 90)
    @rule(step=st.integers(4, 200))
    def drop_genes(self, step):
        self.adata = self.adata[:, np.arange(self.adata.n_vars) % step > 0].copy()
        self.counts = self.counts[self.adata.var_names].copy()

    @precondition(lambda self: self.adata.n_vars > 90 and not self.scaled)
    @rule()
    def select_genes(self):
        sc.pp.highly_variable_genes(self.adata, n_top_genes=self.adata.n_vars - 20, subset=True)
        self.counts = self.counts[self.adata.var_names].copy()

    @precondition(lambda self: self.adata.n_obs > 150)
    @rule(seed=SEEDS, share=st.sampled_from([0.8, 1]))
    def drop_and_shuffle_cells(self, seed, share):
        order = np.random.default_rng(seed).permutation(self.adata.n_obs)
        self.adata = self.adata[order[: int(share * order.size)]].copy()
        self.counts = self.counts.loc[self.adata.obs_names].copy()

    @precondition(lambda self: not self.scaled)
    @rule()
    def set_raw(self):
        self.adata.raw = self.adata
        self.in_raw = self.counts.copy(), self.depth
        self.raw_holds_our_values = self.holds_our_values

    @precondition(lambda self: self.in_raw)
    @rule()
    def from_raw(self):
        self.adata = self.adata.raw.to_adata()
        self.counts, self.depth = self.in_raw[0].loc[self.adata.obs_names].copy(), self.in_raw[1]
        self.in_raw, self.scaled = None, False
        self.holds_our_values, self.raw_holds_our_values = self.raw_holds_our_values, False

    @precondition(lambda self: not self.scaled)
    @rule(max_value=st.sampled_from([None, 10]))
    def scale(self, max_value):
        sc.pp.scale(self.adata, max_value=max_value)
        self.scaled = True

    @precondition(lambda self: not self.raw_holds_our_values)  # a join drops all of `raw.var`
    @rule(merge=st.sampled_from([None, "same", "first"]))
    def split_and_join(self, merge):
        if self.scaled or self.holds_our_values:  # var has the SDs of the scaling, or the prior
            merge = merge or "same"
        parts = self.adata[:70], self.adata[70:]
        self.adata = anndata.concat(parts, merge=merge, uns_merge=merge)

    @rule()
    def save_and_read(self):
        with tempfile.TemporaryDirectory() as folder:
            self.adata = round_trip(self.adata, Path(folder), "h5ad")

    @precondition(lambda self: not self.scaled)
    @rule()
    def forget_the_layers(self):
        for name in filter(None, list(self.adata.layers)):
            del self.adata.layers[name]

    @rule()
    def add_the_layer(self):
        sc.pp.latent_log(self.adata)

    @rule()
    def an_earlier_pca(self):
        sc.pp.pca(self.adata, 3)

    def fresh(self, counts, depth):
        cells = self.adata.obs_names
        adata = anndata.AnnData(counts.loc[cells].astype("float32"), self.adata.obs[["label"]])
        return sl.pp.latent_log(adata, depth[cells], copy=True)

    def teardown(self):
        adata, fresh = self.adata, self.fresh(self.counts, self.depth)
        if self.on_dask:
            for name in filter(None, list(adata.layers)):
                adata.layers[name] = da.from_array(data.dense(adata.layers[name]), (90, -1))
            adata.X = da.from_array(data.dense(adata.X), (60, -1))
        sc.pp.pca(adata, 4, mask_var=None)
        close(adata.obsm["X_pca"], sl.pp.pca(fresh, 4, copy=True).obsm["X_pca"], 5e-3)
        sc.pp.highly_variable_genes(adata, n_top_genes=30)
        sl.pp.highly_variable_genes(fresh, 30, rank_by="shared")
        close(adata.var["lag_variance"], fresh.var["lag_variance"], 5e-3)
        fresh = self.fresh(*self.in_raw) if self.in_raw else fresh
        for module, each in ((sc, adata), (sl, fresh)):
            module.tl.rank_genes_groups(each, "label")
        tables = (
            sc.get.rank_genes_groups_df(a, "type0").sort_values("names") for a in (adata, fresh)
        )
        close(*(table["scores"] for table in tables), 5e-3)


@pytest.mark.parametrize(
    ("on_dask", "n_notebooks"),
    [
        (False, 2),
        pytest.param(False, 40, marks=pytest.mark.slow),
        pytest.param(True, 10, marks=pytest.mark.slow),
    ],
)
def test_random_notebooks(on_dask, n_notebooks):
    options = settings(
        max_examples=n_notebooks,
        stateful_step_count=8,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with warnings.catch_warnings(action="ignore"):
        run_state_machine_as_test(
            type("Notebook", (Notebook,), {"on_dask": on_dask}), settings=options
        )
