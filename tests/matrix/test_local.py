"""Blocks of rows are read rightly from a file with more non-zeros than 32 bits can count."""

import anndata
import h5py
import numpy as np
import pytest

import scanpy_lag as sl
from scanpy_lag._matrix.open import open_matrix
from tests.checks import close


@pytest.mark.filterwarnings("ignore:.*each value is a share")
def test_rows_that_start_beyond_non_zero_2_to_the_31(tmp_path):
    """The part of the file before them is never written, and takes no space."""
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (2, 3)}
        )
        group["indptr"] = 2**31 + np.array([0, 2, 3])
        for name, values in (("indices", [0, 2, 1]), ("data", [4, 1, 7])):
            group.create_dataset(name, (2**31 + 3,), np.int32, chunks=(1024,))[2**31 :] = values
        close(
            sl.pp.latent_log(anndata.io.sparse_dataset(group)),
            sl.pp.latent_log([[4, 0, 1], [0, 7, 0]]),
        )


def test_blocks_of_more_than_2_to_the_31_non_zeros(tmp_path):
    """Every row is in one block, and no block overflows its 32-bit indices."""
    n_cells, per_cell = 1_500_000, 2000
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (n_cells, 30_000)}
        )
        indptr = group["indptr"] = np.arange(n_cells + 1) * per_cell
        assert indptr[-1] > 2**31
        for name, values in (("indices", np.arange(per_cell)), ("data", 7)):
            stored = group.create_dataset(name, (indptr[-1],), np.int32, chunks=(2**16,))
            stored[-per_cell:] = values
        counts = open_matrix(anndata.io.sparse_dataset(group), "X")
        assert [rows.start for rows in counts.rows] == [0] + [r.stop for r in counts.rows[:-1]]
        assert max(indptr[rows.stop] - indptr[rows.start] for rows in counts.rows) < 2**21
        last = counts.read(len(counts.rows) - 1)
    assert (counts.rows[-1].stop, last[[-1]].nnz, last.sum()) == (n_cells, per_cell, 7 * per_cell)
