"""As in test_advice.py, for the messages on depths, priors, covariates, batches and projections."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
from tests import data
from tests.checks import close
from tests.counts.advice import Advice, advice, each_of, layer, our_logs, scores, with_obs
from tests.speed import slow_except


@pytest.fixture(scope="module")
def cells():
    adata = data.simulate_types(120, 150)
    del adata.layers["truth"]
    rng = np.random.default_rng(0)
    adata.obs["age"] = rng.normal(size=adata.n_obs)
    adata.obs["lane"] = pd.Categorical(rng.choice(["x", "y"], adata.n_obs))
    return adata


def fit(adata, **options):
    return sl.pp.latent_log(adata, copy=True, **options)


def plain(adata):
    return sl.pp.latent_log(adata.X)


def by_depth(adata):
    return layer(adata, "depth")


def by_age(adata):
    return layer(adata, covariates="age")


def by_lane(adata):
    return layer(adata, batch_key="lane")


def wrapped(adata):
    return anndata.AnnData(adata.X, adata.obs)


def age_as_text(adata):
    return with_obs(adata, age=adata.obs["age"].astype(str))


def age_as_numbers(adata):
    return with_obs(adata, age=pd.to_numeric(adata.obs["age"]))


def with_ids(adata):
    return anndata.AnnData(adata.X, var=pd.DataFrame(index="ENSG" + adata.var_names))


def with_layer(adata, name):
    adata.layers[name] = 2 * adata.X
    return adata


def unnamed_prior(adata, genes):
    var = fit(adata).var[genes]
    return sl.Prior(var["lag_mu"].to_numpy(), var["lag_sigma2"].to_numpy())


def with_pca(adata, **options):
    return sl.pp.pca(adata, 3, copy=True, **options)


def with_other_scores(adata):
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(adata.n_obs, 3))
    return adata


def per_million(adata):
    return scanpy.pp.normalize_total(adata, target_sum=1e6, copy=True)


def logged_depth(adata):
    return np.log(adata.obs["depth"] / adata.obs["depth"].median())


DEPTHS_AND_LAYERS = {
    "a column for a matrix": Advice(
        lambda a: sl.pp.latent_log(a.X, "depth"),
        "Pass a vector of depths",
        lambda a: sl.pp.latent_log(a.X, a.obs["depth"].to_numpy()),
        by_depth,
    ),
    "centred depths": Advice(
        lambda a: layer(a, logged_depth(a)),
        "its library size, not logged or centred",
        lambda a: layer(a, data.row_sums(a.X)),
        plain,
    ),
    "too few depths": Advice(
        lambda a: layer(a[:60].copy(), a.obs["depth"].to_numpy()),
        "Give one depth for each",
        lambda a: layer(a[:60].copy(), a.obs["depth"].to_numpy()[:60]),
        lambda a: by_depth(a[:60].copy()),
    ),
    "rates with size factors": Advice(
        lambda a: layer(per_million(a), np.exp(logged_depth(a)), values="rates"),
        "need library sizes in reads",
        lambda a: layer(per_million(a), data.row_sums(a.X), values="rates"),
        plain,
    ),
    "a layer of a matrix": Advice(
        lambda a: sl.pp.latent_log(a.X, layer="counts"), "Omit layer", plain, layer
    ),
    "a layer of the user's": Advice(
        lambda a: layer(with_layer(a, "lag")),
        "choose another key_added",
        lambda a: fit(with_layer(a, "lag"), key_added="mine").layers["mine"],
        plain,
    ),
}

PRIORS = {
    "no prior at all": Advice(
        lambda a: layer(a, prior=fit(a).var),
        "an AnnData that latent_log has run on",
        lambda a: layer(a[:40].copy(), prior=fit(a)),
        lambda a: plain(a)[:40],
    ),
    "an AnnData without a fit": Advice(
        lambda a: layer(a, prior=a), "Run sl.pp.latent_log", lambda a: layer(a, prior=fit(a)), plain
    ),
    "other gene names": Advice(
        lambda a: layer(with_ids(a), prior=fit(a)),
        "Use one kind of name on both sides",
        lambda a: layer(with_ids(a)[:40, ::-1].copy(), prior=fit(with_ids(a))),
        lambda a: plain(a)[:40, ::-1],
    ),
    "other genes without names": Advice(
        lambda a: layer(a, prior=unnamed_prior(a, slice(100))),
        "pass the same genes",
        lambda a: layer(a[:, :100].copy(), data.row_sums(a.X), prior=unnamed_prior(a, slice(100))),
        lambda a: plain(a)[:, :100],
    ),
    "other covariates": Advice(
        lambda a: layer(a, covariates="lane", prior=fit(a, covariates="age")),
        "Omit covariates",
        lambda a: layer(a, prior=fit(a, covariates="age")),
        by_age,
    ),
    "other factors": Advice(
        lambda a: layer(a, n_factors=2, prior=fit(a)),
        "fit the prior with that many",
        lambda a: layer(a, n_factors=2, prior=fit(a, n_factors=2)),
        lambda a: layer(a, n_factors=2),
    ),
    "covariates in a prior for a matrix": Advice(
        lambda a: sl.pp.latent_log(a.X, prior=fit(a, covariates="age")),
        "Wrap the matrix in one",
        lambda a: layer(wrapped(a), prior=fit(wrapped(a), covariates="age")),
        by_age,
    ),
    "a covariate that was numeric": Advice(
        lambda a: layer(age_as_text(a), prior=fit(a, covariates="age")),
        "Convert it with pandas.to_numeric",
        lambda a: layer(age_as_numbers(age_as_text(a)), prior=fit(a, covariates="age")),
        by_age,
    ),
}

COVARIATES_AND_BATCHES = {
    "numbers as text": Advice(
        lambda a: by_age(age_as_text(a)),
        "convert it with pandas.to_numeric",
        lambda a: by_age(age_as_numbers(age_as_text(a))),
        by_age,
    ),
    "a slope on a few whole numbers": Advice(
        lambda a: by_age(with_obs(a, age=1 + np.arange(a.n_obs) % 3)),
        "make it a float column",
        lambda a: by_age(with_obs(a, age=1.0 + np.arange(a.n_obs) % 3)),
        lambda a: by_age(with_obs(a, age=0.3 * (np.arange(a.n_obs) % 3))),
    ),
    "covariates of a matrix": Advice(
        lambda a: sl.pp.latent_log(a.X, covariates="age"),
        "Wrap the matrix in one",
        lambda a: by_age(wrapped(a)),
        by_age,
    ),
    "batches of a matrix": Advice(
        lambda a: sl.pp.latent_log(a.X, batch_key="lane"),
        "Wrap the matrix in one",
        lambda a: by_lane(wrapped(a)),
        by_lane,
    ),
    "a batch that is a covariate": Advice(
        lambda a: layer(a, covariates="lane", batch_key="lane"),
        "Name it as one of them",
        lambda a: layer(a, batch_key="lane"),
        lambda a: by_lane(with_obs(a, lane=a.obs["lane"].cat.rename_categories(["p", "q"]))),
    ),
    "a prior without cell states": Advice(
        lambda a: layer(a, batch_key="lane", prior=sl.Prior.from_anndata(fit(a))),
        "Fit it with batch_key",
        lambda a: layer(a, batch_key="lane", prior=sl.Prior.from_anndata(fit(a, batch_key="lane"))),
        by_lane,
    ),
}

PROJECTIONS = {
    "a reference without a PCA": Advice(
        lambda a: scores(a, reference=fit(a)),
        r"Run sl.pp.pca\(reference\) first",
        lambda a: scores(a[:40].copy(), reference=with_pca(a)),
        lambda a: scores(a)[:40],
    ),
    "a single cell": Advice(
        lambda a: sl.pp.pca(a[:1].copy()),
        "pass reference",
        lambda a: scores(a[:1].copy(), reference=with_pca(a)),
        lambda a: scores(a)[:1],
    ),
    "genes of its own": Advice(
        lambda a: scores(a, reference=with_pca(a), mask_var=np.arange(a.n_vars) < 50),
        "Omit mask_var",
        lambda a: scores(a[:, ::-1].copy(), reference=with_pca(a)),
        scores,
    ),
    "scores that were replaced": Advice(
        lambda a: scores(a, reference=with_other_scores(with_pca(a))),
        "Run the PCA of the reference again",
        lambda a: scores(a, reference=with_pca(with_other_scores(with_pca(a)))),
        scores,
    ),
}


@each_of(DEPTHS_AND_LAYERS | PRIORS | COVARIATES_AND_BATCHES | PROJECTIONS)
def test_following_the_advice(cells, case):
    case.check(cells)


def test_fit_again_after_an_outer_join(cells):
    parts = [fit(cells[:60, :140].copy()), cells[60:]]
    joined = anndata.concat(parts, join="outer", merge="first", uns_merge="first")
    advice("outer join. Run sl.pp.latent_log again", sl.Prior.from_anndata, joined)
    close(layer(joined, prior=fit(joined)), plain(joined), 1e-3)


def test_rename_a_new_batch_that_has_a_known_name(batched, corrected):
    query = with_obs(batched[batched.obs["batch"] == "b1"], batch="b0")
    advice("If these are new batches, rename them", layer, query, "depth", prior=corrected)
    found = layer(with_obs(query, batch="new"), "depth", prior=corrected)
    own = corrected[query.obs_names].layers["lag"]
    assert np.abs(found - own).mean() < 0.1 * own.std()


def test_map_all_cells_of_a_sample_together(batched, corrected):
    query = with_obs(batched[batched.obs["batch"] == "b1"], batch="new")
    is_narrow = (query.obs["label"] == "type1").to_numpy()
    advice("map all cells of a sample together", scores, query[is_narrow], reference=corrected)
    found = scores(query, reference=corrected)[is_narrow]
    own = corrected[query.obs_names].obsm["X_pca"][:, :3]
    assert np.abs(found - own[is_narrow]).mean() < 0.1 * own.std()


def test_give_the_depths_of_cells_with_few_genes(cells, log):
    counts = data.dense(cells.X)
    counts[0] = np.where(np.arange(cells.n_vars) < 2, [2, 4] * 75, 0)
    logged = data.log_normalised(anndata.AnnData(counts))
    layer(logged)
    assert "give the library sizes as depth_key" in " ".join(log["info"])
    close(layer(logged, counts.sum(axis=1)), sl.pp.latent_log(counts))


TRANSFORMS = {
    "scanpy": data.log_normalised,
    "base 2": lambda adata: data.log_normalised(adata, base=2),
    "scaled": lambda adata: scanpy.pp.scale(data.log_normalised(adata), copy=True),
}


@pytest.mark.filterwarnings("ignore:.*densif")
@pytest.mark.parametrize("join", slow_except(["inner", "outer"], "inner"))
@pytest.mark.parametrize("other", ["base 2", "scaled"])
def test_transform_in_one_call_what_was_joined_after_different_transforms(cells, other, join):
    cells = cells.copy()
    cells.layers["counts"] = cells.X.copy()
    parts = [TRANSFORMS[other](cells[:90]), TRANSFORMS["scanpy"](cells[90:])]
    joined = anndata.concat(parts, join=join)
    name = advice(r'pass layer="(\w+)"', scores, joined)
    close(scores(joined, layer=name), scores(cells), 1e-3)
    joined.X = joined.layers["counts"].copy()
    mended = our_logs(joined)
    close(mended.X, our_logs(cells).X)
    close(scores(mended), scores(cells), 1e-3)


@pytest.mark.containers("backed")
def test_load_a_file_to_subset_it(cells, container):
    backed = container(cells)
    with pytest.raises(ValueError, match=r"call adata.to_memory\(\) first"):
        sl.pp.highly_variable_genes(backed, 20, subset=True)
    loaded = backed.to_memory()
    sl.pp.highly_variable_genes(loaded, 20, subset=True)
    chosen = sl.pp.highly_variable_genes(cells.copy(), 20, inplace=False)["highly_variable"]
    close(loaded.X, cells.X[:, chosen.to_numpy()], 0)


@pytest.mark.containers("backed")
def test_compute_on_demand_what_does_not_fit_in_memory(cells, container, monkeypatch):
    expected, backed = plain(cells), container(cells)
    monkeypatch.setattr("scanpy_lag._matrix.memory.available_memory", lambda: expected.size)
    with pytest.raises(MemoryError, match=r"lazy=True.*check_memory = False"):
        sl.pp.latent_log(backed)
    sl.pp.latent_log(backed, lazy=True)
    close(backed.layers["lag"], expected)
    monkeypatch.setattr(sl.settings, "check_memory", False)
    close(layer(cells), expected)
