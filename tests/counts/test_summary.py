"""The summary of each row is that of the dense matrix, however the values are stored."""

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse

from scanpy_lag._counts.summary import MatrixSummary
from scanpy_lag._store.fingerprints.cells import make_spot_checks
from scanpy_lag._store.stored import read_stored


def unsorted(matrix):
    row = slice(*matrix.indptr[-2:])
    matrix.indices[row], matrix.data[row] = matrix.indices[row][::-1], matrix.data[row][::-1]
    return matrix


def with_a_stored_zero(matrix):
    matrix.data[-1] = 0
    return matrix


def with_a_duplicate(matrix):
    matrix.indices[-1] = matrix.indices[-2]
    return matrix


@pytest.mark.parametrize("stored", [lambda x: x, unsorted, with_a_stored_zero, with_a_duplicate])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_summary_of_a_csr_matrix(stored, dtype):
    rng = np.random.default_rng(0)
    values = rng.poisson(0.7, (30, 40)) / rng.choice([1, 2], (30, 40))
    values[3] = 0
    adata = AnnData(stored(sparse.csr_matrix(values, dtype=dtype)))
    dense, watched = adata.X.toarray(), rng.integers(40, size=30)
    checks = make_spot_checks(adata.var_names, watched, np.ones(30))

    rows = MatrixSummary(read_stored(adata).x, None, checks).rows
    expected = {
        "total": dense.sum(axis=1),
        "smallest": np.where(dense > 0, dense, np.inf).min(axis=1),
        "largest": dense.max(axis=1),
        "n_fractional": (dense % 1 > 0).sum(axis=1),
        "n_detected": (dense > 0).sum(axis=1),
        "picked": dense[np.arange(30), rows.picked_gene.astype(int)],
        "at_spot_check": dense[np.arange(30), watched],
    }
    for name, of_dense in expected.items():
        np.testing.assert_array_equal(getattr(rows, name), of_dense, name)
    of_array = MatrixSummary(read_stored(dense).x, None).rows
    np.testing.assert_array_equal(rows.picked_gene, of_array.picked_gene)
