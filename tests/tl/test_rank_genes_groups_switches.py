"""In the test on samples, stronger evidence gives no weaker p-value, down to a count of zero."""

import anndata
import numpy as np
import pandas as pd
import pytest

from tests.studies import table

DESIGNS = {
    "three pairs": ["ab"] * 3,
    "eight pairs": ["ab"] * 8,
    "four against four": "aaaabbbb",
    "ten against ten": "ab" * 10,
    "mixed": ["ab"] * 4 + list("aaabbb"),
}
N_UNCHANGED, N_DRAWS = 1400, 12
# One count more or less also changes how well the replicates agree, which is evidence too.
TOLERANCE = np.log10(3)


def log_p_values(design, make_series):
    """Test a bulk study that has some series of genes, and give log10 p as series × genes.

    `make_series(rng, size, is_on)` gives one series as genes × samples, from the samples' sizes and
    a mask of side "a".
    """
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        [(str(k), side) for k, sides in enumerate(DESIGNS[design]) for side in sides],
        columns=["donor", "side"],
    ).rename(index=str)
    size, is_on = rng.lognormal(0, 0.3, len(obs)), (obs["side"] == "a").to_numpy()
    noise = rng.normal(0, rng.lognormal(np.log(0.2), 0.5, N_UNCHANGED), (len(obs), N_UNCHANGED))
    unchanged = rng.poisson(np.outer(size, np.geomspace(1, 3000, N_UNCHANGED)) * np.exp(noise))
    series = np.vstack([make_series(rng, size, is_on) for _ in range(N_DRAWS)])
    adata = anndata.AnnData(np.hstack([unchanged, series.T]).astype(np.float32), obs)
    return np.log10(table(adata)["pvals"].to_numpy()[N_UNCHANGED:]).reshape(N_DRAWS, -1)


def assert_never_weaker(log_p):
    assert (log_p - np.minimum.accumulate(log_p, axis=1)).max() < TOLERANCE


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("direction", ["on", "off"])
def test_fewer_stray_counts_are_never_weaker_evidence(design, direction):
    def fewer_and_fewer_strays(rng, size, is_on):
        is_high = is_on == (direction == "on")
        high = is_high * rng.poisson(rng.choice([15, 100, 500]) * size * rng.lognormal(0, 0.2))
        strays = rng.choice(np.flatnonzero(~is_high), 8)
        return [high + np.bincount(strays[:n], minlength=size.size) for n in (8, 4, 2, 1, 0)]

    log_p = log_p_values(design, fewer_and_fewer_strays)
    assert_never_weaker(log_p)
    assert (log_p[:, -1] < log_p[:, -2] + 0.05).all()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("control", [0, 0.3, 3])
def test_more_counts_on_the_high_side_are_never_weaker_evidence(design, control):
    def higher_and_higher(rng, size, is_on):
        size = size * rng.lognormal(0, 0.15, size.size)
        high = rng.poisson(np.outer([10, 20, 70, 200, 700], size)).cumsum(axis=0)
        return np.where(is_on, high, rng.poisson(control * size))

    log_p = log_p_values(design, higher_and_higher)
    assert_never_weaker(log_p)
    assert (log_p[:, -1] < log_p[:, 0]).all()


@pytest.mark.parametrize("design", ["eight pairs", "ten against ten"])
def test_a_switch_in_every_sample_is_stronger_than_one_in_a_few(design):
    def in_more_and_more_samples(rng, size, is_on):
        counts = is_on * rng.poisson(100 * size)
        return [counts * (is_on.cumsum() <= n) for n in (2, 5, 10)]

    log_p = log_p_values(design, in_more_and_more_samples)
    assert (np.diff(log_p) < 0).all()
    assert log_p[:, -1].max() < -9


@pytest.mark.parametrize("sample_key", ["donor", "library"])
def test_nupr1_switches_on_in_monocytes(public, sample_key):
    cells = public("kang_donors")
    cells = cells[cells.obs["label"] == "CD14 Mono"].copy()
    cells.obs["side"] = cells.obs["condition"].map({"stim": "a", "ctrl": "b"})
    cells.obs["library"] = cells.obs["donor"].astype(str) + cells.obs["side"].astype(str)
    assert cells[cells.obs["side"] == "b", "NUPR1"].X.sum() == 0
    assert table(cells, sample_key=sample_key).loc["NUPR1", "pvals"] < 1e-10
