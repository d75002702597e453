"""Each source in `DEPTH_SOURCES`: it is the one that applies, and it gives the right depths."""

import anndata
import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
from scanpy_lag._counts.find import find_counts
from scanpy_lag._steps.as_in_scanpy import model_as_in_scanpy
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, last_case

OWN_DEPTHS = 1000 + np.arange(300.0)


def depths_of_a_step(adata):
    stored = read_stored(adata)
    return find_counts(stored, stored.x).depth


def depths_of_latent_log(adata, **options):
    return sl.pp.latent_log(adata, copy=True, **options).obs["lag_depth"]


def test_depth_key_of_this_call(adata, log):
    logged = data.log_normalised(adata)
    close(depths_of_latent_log(logged, depth_key=OWN_DEPTHS), OWN_DEPTHS, 0)
    assert last_case(log, "depths") == "depth_key_of_this_call"


def test_depth_key_of_the_stored_fit(adata, log):
    sl.pp.latent_log(adata, OWN_DEPTHS)
    close(depths_of_a_step(data.log_normalised(adata)), OWN_DEPTHS, 0)
    assert last_case(log, "depths") == "depth_key_of_the_stored_fit"
    close(depths_of_latent_log(adata), data.row_sums(adata.X), 0)  # a new fit starts afresh


def test_depths_of_latent_logs(fitted, log):
    sums, fitted.X = data.row_sums(fitted.X), fitted.layers.pop("lag")
    close(depths_of_a_step(fitted[:, :200].copy()), sums, 0)
    assert last_case(log, "depths") == "depths_of_latent_logs"


def test_divisor_used_in_normalising(adata, log):
    fewer_genes = data.log_normalised(adata)[:, :200].copy()
    close(depths_of_a_step(fewer_genes), data.row_sums(adata.X), 0)
    assert last_case(log, "depths") == "divisor_used_in_normalising"


def test_equal_if_logged_unnormalised(adata, log):
    sums = data.row_sums(adata.X)
    scanpy.pp.log1p(adata)
    close(model_as_in_scanpy(read_stored(adata)).counts.depth, np.full(300, sums.mean()))
    assert last_case(log, "depths") == "equal_if_logged_unnormalised"
    close(depths_of_a_step(adata), sums, 0)


def test_library_sizes_of_the_stored_fit(fitted, log):
    close(depths_of_latent_log(fitted[:, :100].copy()), data.row_sums(fitted.X), 0)
    assert last_case(log, "depths") == "library_sizes_of_the_stored_fit"


def test_library_sizes_of_raw(adata, log):
    adata.raw = adata.copy()
    close(depths_of_a_step(adata[:, :100].copy()), data.row_sums(adata.X), 0)
    assert last_case(log, "depths") == "library_sizes_of_raw"


def test_row_sums(adata, log):
    adata.obs["total_counts"] = OWN_DEPTHS
    close(depths_of_a_step(adata), data.row_sums(adata.X), 0)
    assert last_case(log, "depths") == "row_sums"


@pytest.mark.parametrize("joined", [False, True])
def test_stored_depths_in_millions_are_not_taken_for_library_sizes(adata, joined):
    millions = data.row_sums(adata.X) / 1e6
    sl.pp.latent_log(adata, millions, target_sum=1)
    part = adata[:, :100].copy()
    if joined:  # which drops the record of the unit
        part = anndata.concat([part[:150], part[150:]])
    else:
        close(depths_of_latent_log(part, target_sum=1), millions, 0)
    close(depths_of_latent_log(part), data.row_sums(part.X), 0)
