"""Each case of `COUNTS_CASES`: it is the one that applies, and it gives the right counts."""

import numpy as np
import pytest
import scanpy

from scanpy_lag._counts import policies
from scanpy_lag._counts.find import find_counts
from scanpy_lag._input.source import find_source
from tests import data
from tests.checks import close, last_case

pytestmark = pytest.mark.filterwarnings("ignore:.*densif")


def counts_behind_x(adata, policy=policies.STEP):
    return find_counts(find_source(adata), policy).matrix.to_csr()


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
    with pytest.raises(ValueError, match="negative values"):
        counts_behind_x(scaled, policies.TRANSFORM)


def test_assumed_to_be_counts(adata, log):
    fractional = data.ambient_corrected(adata)
    with pytest.warns(UserWarning, match="not whole numbers"):
        close(counts_behind_x(fractional), fractional.X, 0)
    assert last_case(log, "counts") == "assumed_to_be_counts"
    with pytest.raises(ValueError, match="not whole numbers"):
        counts_behind_x(fractional, policies.IMPORT_STEP)


def test_kept_counts_stand_in(adata, log):
    imputed = logged_with_kept_counts(adata)
    imputed.X = np.random.default_rng(0).normal(size=adata.shape).astype(np.float32)
    close(counts_behind_x(imputed), adata.X, 0)
    assert last_case(log, "counts") == "kept_counts_stand_in"
    with pytest.raises(ValueError, match="counts cannot follow"):
        counts_behind_x(imputed, policies.IMPORT_STEP)
