"""Each case of `_counts/cases.py`: it is the one that applies, and it gives the right counts."""

import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
from scanpy_lag._fit.reuse import find_model
from scanpy_lag._steps.as_in_scanpy import model_as_in_scanpy
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, last_case

pytestmark = pytest.mark.filterwarnings("ignore:.*densif")


def counts_behind_x(adata):
    return find_model(read_stored(adata)).counts.matrix.to_csr()


def logged_with_kept_counts(adata):
    logged = data.log_normalised(adata)
    logged.layers["counts"] = adata.X.copy()
    return logged


def test_raw_counts(adata, log):
    adata.layers["counts"] = 2 * adata.X
    close(counts_behind_x(adata), adata.X, 0)
    assert last_case(log, "counts") == "raw_counts"


def test_normalised_from_kept_counts(adata, log):
    """Fractional counts cannot be recovered, so they can only have come from the layer."""
    fractional = data.ambient_corrected(adata)
    close(counts_behind_x(logged_with_kept_counts(fractional)), fractional.X, 0)
    assert last_case(log, "counts") == "normalised_from_kept_counts"


def test_normalised_and_recoverable(adata, log):
    close(counts_behind_x(data.log_normalised(adata)), adata.X, 0)
    assert last_case(log, "counts") == "normalised_and_recoverable"


def test_scaled_from_kept_counts(adata, log):
    scaled = logged_with_kept_counts(adata)
    scanpy.pp.scale(scaled, max_value=10)
    close(counts_behind_x(scaled), adata.X, 0)
    assert last_case(log, "counts") == "scaled_from_kept_counts"
    with pytest.raises(ValueError, match="scaled, corrected or log-transformed"):
        sl.pp.latent_log(scaled)


def test_assumed_to_be_counts(adata, log):
    fractional = data.ambient_corrected(adata)
    close(counts_behind_x(fractional), fractional.X, 0)
    assert last_case(log, "counts") == "assumed_to_be_counts"


def test_changed_beside_kept_counts(adata, log):
    imputed = logged_with_kept_counts(adata)
    imputed.X = np.random.default_rng(0).normal(size=adata.shape).astype(np.float32)
    close(counts_behind_x(imputed), adata.X, 0)
    assert last_case(log, "counts") == "changed_beside_kept_counts"
    with pytest.raises(ValueError, match="counts cannot follow"):
        model_as_in_scanpy(read_stored(imputed))
