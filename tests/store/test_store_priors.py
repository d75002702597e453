"""Reusing, saving and loading priors."""

import csv
import errno
import gzip
import io
import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
from scanpy_lag._store import prior_table, text_file
from tests import data, reference
from tests.checks import close, refused

FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = [
    "NA",
    "=SUM(A1)",
    "007",
    "1e5",
    "MARCH1",
    "a,b;c",
    'say "x"',
    " pad ",
    "'x",
    "β",
    "TRUE",
    "",
    "1-Mar",
    "-",
]


def test_one_shuffled_cell_gets_its_values(fitted):
    order = np.random.default_rng(0).permutation(fitted.n_vars)
    cell = fitted[[3], order].copy()
    sl.pp.latent_log(cell, prior=fitted)
    close(cell.layers["lag"], fitted.layers["lag"][[3]][:, order])


def test_depths_far_from_the_training_range(fitted):
    prior, depth = sl.Prior.from_anndata(fitted), np.geomspace(1e-2, 1e12, fitted.n_obs)
    exact = reference.omega_modes(
        data.dense(fitted.X), depth[:, None] / 1e6, prior.mu, prior.sigma2
    )
    close(sl.pp.latent_log(fitted.X, depth, prior=prior, values="counts"), exact)


def test_units_are_converted(adata, expected):
    other = sl.pp.latent_log(adata, target_sum=1e4, copy=True)
    close(sl.pp.latent_log(adata.X, prior=other), expected)


def test_missing_genes_are_fitted_and_reported(fitted, expected):
    with pytest.warns(UserWarning, match="lacks 100 of 400"):
        sl.pp.latent_log(fitted, prior=fitted[:, 100:])
    close(fitted.layers["lag"], expected)
    close(fitted.var["lag_from_prior"], np.arange(400) >= 100, 0)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_names_that_cannot_be_matched(fitted):
    prior = sl.Prior.from_anndata(fitted)
    fitted.var_names = ["gene0"] + [f"ENSG{j}" for j in range(399)]
    with refused(fitted, "almost no overlap.*Ensembl"):
        sl.pp.latent_log(fitted, prior=prior)
    fitted.var_names = ["gene0", *prior.var_names[:-1]]
    with refused(fitted, 'duplicate.*"gene0"'):
        sl.pp.latent_log(fitted, prior=prior)
    with refused(fitted, "3 genes and the data has 400"):
        sl.pp.latent_log(fitted, prior=sl.Prior([0, 0, 0], 1))


@pytest.mark.parametrize(("mu", "sigma2"), [(0, 0), (np.nan, 1), ([0, 1], [1, 1, 1])])
def test_bad_priors(mu, sigma2):
    with pytest.raises(ValueError, match="sigma2"):
        sl.Prior(mu, sigma2)


@pytest.fixture(scope="module")
def _with_awkward_names(_types):
    adata = _types.copy()
    adata.var_names = [*AWKWARD, *adata.var_names[len(AWKWARD) :]]
    return sl.pp.latent_log(adata, covariates=["label", "depth"], uncertainty=True, copy=True)


@pytest.fixture
def origin(_with_awkward_names):
    """The object whose prior is in `saved`."""
    return _with_awkward_names.copy()


@pytest.fixture
def saved(origin, tmp_path):
    sl.Prior.from_anndata(origin).save(path := tmp_path / "prior.csv")
    return path


@pytest.mark.parametrize(
    ("encoding", "delimiter"), [("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t")]
)
def test_round_trip_through_a_spreadsheet(origin, saved, encoding, delimiter):
    with saved.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert not any(row[0].startswith(("=", "-")) for row in rows)
    if delimiter != ",":
        rows = [[row[0], *(cell.replace(".", ",") for cell in row[1:-1]), row[-1]] for row in rows]
    with saved.open("w", encoding=encoding, newline="") as file:
        blank = [""] * len(header)
        csv.writer(file, delimiter=delimiter).writerows(
            row[::-1] for row in [header, blank, *rows[::-1], [], blank]
        )
    prior = sl.Prior.load(saved)
    assert (list(prior.var_names[::-1]), prior.target_sum, prior.method) == (
        list(origin.var_names),
        1e6,
        "marginal",
    )
    again = sl.pp.latent_log(origin, prior=prior, uncertainty=True, copy=True)
    for key in ("lag", "lag_sd"):
        close(again.layers[key], origin.layers[key], 1e-6)
    close(again.var["lag_mu_se"], origin.var["lag_mu_se"], 1e-12)


@pytest.mark.parametrize(
    ("old", "new", "match"),
    [
        ("sigma2", "variance", 'lacks the column "sigma2"'),
        (",1000000,1,", ",1000000,99,", "format version 99"),
        ("'MARCH1", "01-Mar", "line 6.*date"),
        ("gene20,", "gene20,x", "mu on line 22"),
        ('""name""', "name", "covariates cell"),
        (",", " ", "no header"),
    ],
)
def test_damaged_tables_name_the_cause(saved, old, new, match):
    saved.write_text(saved.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=match):
        sl.Prior.load(saved)


@pytest.mark.parametrize(
    ("old", "new", "n_times"),
    [
        ("marginal", "MARGINAL", -1),
        ("marginal", "Marginal", 1),
        ("marginal", '"marginal\n"', 1),
        ("format_version", "Format Version", 1),
        ("format_version", '"format\nversion"', 1),
        ("target_sum", "TargetSum", 1),
        ("beta_1", "beta.1", 1),
        (",1000000,1,", ",1e6,1.0,", 1),
    ],
)
def test_other_spellings_give_the_same_prior(saved, old, new, n_times):
    original = saved.read_bytes()
    assert old.encode() in original
    saved.write_bytes(original.replace(old.encode(), new.encode(), n_times))
    sl.Prior.load(saved).save(saved)
    assert rows_of(saved.read_bytes()) == rows_of(original)


def rows_of(raw):
    table = pd.read_csv(io.BytesIO(raw), keep_default_na=False)
    return table.round(8).to_dict("records")


@pytest.mark.parametrize(("old", "new"), [("marginal", "icm"), (",1000000,1,", ",10000,1,")])
def test_rows_of_two_priors_are_refused(saved, old, new):
    saved.write_bytes(saved.read_bytes().replace(old.encode(), new.encode(), 1))
    with pytest.raises(ValueError, match="rows disagree"):
        sl.Prior.load(saved)


def test_line_breaks_in_names_survive(fitted, tmp_path):
    fitted.var_names = ["a\nb", "c\rd", "e\r\nf", *fitted.var_names[3:]]
    sl.Prior.from_anndata(fitted).save(tmp_path / "prior.csv")
    assert list(sl.Prior.load(tmp_path / "prior.csv").var_names) == list(fitted.var_names)


def test_unnamed_prior_round_trip(tmp_path):
    sl.Prior(0.25, 0.05).save(tmp_path / "prior.csv")
    prior = sl.Prior.load(tmp_path / "prior.csv")
    assert (prior.mu, prior.sigma2, prior.var_names, prior.target_sum) == (0.25, 0.05, None, None)


def test_format_1_still_opens():
    """The fixtures are never rewritten: they stand for what users have stored."""
    stored = anndata.read_h5ad(FIXTURES / "format1.h5ad")
    for prior in (stored, sl.Prior.load(FIXTURES / "format1.csv")):
        again = sl.pp.latent_log(
            stored, prior=prior, remove_covariates=True, uncertainty=True, copy=True
        )
        for key in ("lag", "lag_sd"):
            close(again.layers[key], stored.layers[key])
    close(sl.pp.pca(stored, reference=stored, copy=True).obsm["X_pca"], stored.obsm["X_pca"], 1e-3)


def test_a_newer_format_is_refused(fitted):
    fitted.uns["lag"]["format_version"] = 99
    with refused(fitted, "Upgrade"):
        sl.pp.pca(fitted)


@pytest.mark.parametrize(("version", "options"), [(2, {"values": "reads"}), (3, {})])
def test_later_formats_still_open(version, options):
    """The second has reads, a covariate, factors and a regressed PCA. The third has batches."""
    stored = anndata.read_h5ad(FIXTURES / f"format{version}.h5ad")
    for prior in (stored, sl.Prior.load(FIXTURES / f"format{version}.csv")):
        again = sl.pp.latent_log(stored, prior=prior, uncertainty=True, copy=True, **options)
        for key in ("lag", "lag_sd"):
            close(again.layers[key], stored.layers[key])
    close(sl.pp.pca(stored, reference=stored, copy=True).obsm["X_pca"], stored.obsm["X_pca"], 1e-3)


def test_the_replaced_line_of_release_0_6_still_opens():
    stored = anndata.read_h5ad(FIXTURES / "logged_0.6.h5ad")
    again = sl.pp.latent_log(stored, prior=stored, copy=True)
    close(again.X, stored.X, 0)
    close(again.layers["lag"], stored.layers["lag"])
    close(sl.pp.pca(stored, reference=stored, copy=True).obsm["X_pca"], stored.obsm["X_pca"], 1e-3)
    genes = sl.pp.latent_log(stored[:, :20], copy=True)
    close(genes.obs["lag_depth"], stored.obsm["true_counts"][:, :20].sum(axis=1), 0)


def test_steps_use_the_fit_of_format_1():
    stored = anndata.read_h5ad(FIXTURES / "format1.h5ad")
    again = sl.pp.pca(stored, 2, copy=True)
    close(again.var["lag_mu"], stored.var["lag_mu"], 0)
    # The axes are the same. The weights of the components are not part of the fit.
    scores, before = again.obsm["X_pca"], stored.obsm["X_pca"][:, :2]
    close(scores / scores.std(axis=0), before / before.std(axis=0), 1e-3)


def with_cell(version, column, change, path):
    """Write a stored prior again, with a change to the first cell of one column."""
    table = pd.read_csv(FIXTURES / f"format{version}.csv", dtype=str, keep_default_na=False)
    if isinstance(change, dict):
        description = json.loads(table.loc[0, column])
        (description[0] if column == "covariates" else description).update(change)
        change = json.dumps(description)
    table.loc[0, column] = change
    table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("version", "column", "change"),
    [
        *((2, "covariates", {"scale": each}) for each in (np.nan, np.inf, 10**400, 0, "nan", None)),
        (2, "covariates", {"centre": [0.1] * 9}),
        pytest.param(2, "covariates", "[" * 100_000, id="nested"),
        (2, "covariates", "[[]]"),
        (2, "covariates", ""),
        (2, "factors", {"centre": [0] * 9}),
        (2, "factors", {"variance": []}),
        (2, "factors", {"mean_log_offset": "inf"}),
        (2, "factors", "7"),
        *((3, "batches", {"n_states": each}) for each in (-1, 0, np.nan, 10**400)),
        (3, "batches", {"names": ["only"]}),
        (2, "mu", "-1234567890123"),
        (2, "sigma2", "1e300"),
        (2, "plain_sigma2", "-1"),
        (2, "tempered_mu", "nan"),
        (2, "loading_1", "1e999"),
        (2, "target_sum", "inf"),
    ],
)
def test_a_damaged_cell_is_refused_by_its_name(tmp_path, version, column, change):
    with pytest.raises(ValueError, match=rf"prior\.csv: (its )?{column}"):
        sl.Prior.load(with_cell(version, column, change, tmp_path / "prior.csv"))


def test_a_description_longer_than_csv_allows_by_default(tmp_path):
    usual_limit = csv.field_size_limit()
    path = with_cell(3, "batches", {"key": "k" * 2 * usual_limit}, tmp_path / "prior.csv")
    assert sl.Prior.load(path).batch_effects.shape[1] > 1
    assert csv.field_size_limit() == usual_limit


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "name", ["β", "IL-1β", "37°C", "Müller", "样本", "a+AGE-b", "coding:latin1 é"]
)
def test_the_letters_of_a_short_file(tmp_path, name, encoding):
    sl.Prior(0, 1, var_names=[name]).save(path := tmp_path / "prior.csv")
    path.write_bytes(path.read_bytes().decode().encode(encoding))
    assert list(sl.Prior.load(path).var_names) == [name]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (gzip.compress(b"0" * 2**21), "line longer than the limit"),
        (gzip.compress(b"0\n" * 2**21), "larger than the limit"),
        (gzip.compress(b"gene,mu\n" * 99)[:-9], "cut short"),
        ("gene,mu\nMüller,1".encode("cp1252"), "CSV UTF-8"),
        (b'gene,mu\n"a,1\nb,2', "quotation mark on line 2"),
    ],
    ids=["long line", "large", "cut", "code page", "open quote"],
)
def test_files_that_are_no_table_within_the_limits(tmp_path, monkeypatch, raw, cause):
    monkeypatch.setattr(text_file, "MAX_LINE_BYTES", 10**6)
    monkeypatch.setattr(prior_table, "MAX_PRIOR_BYTES", 3 * 10**6)
    (tmp_path / "prior.csv").write_bytes(raw)
    with pytest.raises(ValueError, match=rf"prior\.csv.*{cause}"):
        sl.Prior.load(tmp_path / "prior.csv")


def test_a_full_disk_leaves_the_old_prior_and_nothing_else(tmp_path):
    resource = pytest.importorskip("resource")
    sl.Prior(0.25, 1).save(path := tmp_path / "prior.csv")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, usual[1]))
    try:
        with pytest.raises(OSError, match="too large") as failure:
            sl.Prior(np.zeros(5000), 1).save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(path))
    assert sl.Prior.load(path).mu == 0.25
    assert list(tmp_path.iterdir()) == [path]
