"""Compute the counts back from the latent logs that a stored fit wrote."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._input.source import column
from ..._matrix.open import is_dask
from ..._matrix.types import Matrix
from ..._model.kernels.parallel import spans
from ..._model.types import Block, Floats, Ints
from ..._store.earlier_fits import FitPlace
from ..._store.fingerprints.cells import compare_spot_checks
from ..._store.fit_fields import CellFields
from ..._store.stored import Stored
from ..._store.written_values import WrittenValues, written_values
from ..counts import Counts, Kind, as_it_is
from ..summary import MatrixSummary

#: The relative error of a value that has been rounded to float32 a few times.
_ROUNDING = 1e-6
#: A value and its error bound give a range for the count. If the range is wider than 20 + 1% of the
#: count, the count is lost, as where `method="icm"` has made a gene a constant. A narrower range
#: will do, since a value's real error is about a hundredth of the bound.
_WIDEST_RANGE, _WIDEST_SHARE = 20.0, 0.01
#: A fractional count below this comes back too roughly to be compared with a spot check.
_SMALLEST_COMPARED = 0.05
#: Dense values are 0 only by chance, so a matrix with fewer non-zeros than this share is not one.
_DENSE = 0.9
#: So many sampled rows are tried before the whole matrix is.
_TRIAL_ROWS = 16
_ENTRIES_AT_ONCE = 2**17  # their temporaries stay in the cache


@dataclass(frozen=True)
class _Inverse:
    """From a block of values to a block of counts. A value that no count gives becomes NaN."""

    written: WrittenValues
    #: What `sc.pp.scale` subtracted from each gene, and then divided it by.
    mean: Floats | float = 0.0
    std: Floats | float = 1.0

    def __call__(self, block: Block, rows: Ints) -> Block:
        parts = spans(rows.size, max(1, _ENTRIES_AT_ONCE // block.shape[1]))
        counts = [sparse.csr_array(self._invert(block[at].toarray(), rows[at])) for at in parts]
        return sparse.vstack(counts, format="csr")

    def _invert(self, stored: Floats, rows: Ints) -> Floats:
        """A value is known to within its error, so its count is known to lie in a range."""
        # `sc.pp.scale` can turn a constant gene into NaN. That is a gene without counts.
        is_constant, genes = np.isnan(self.std), np.arange(stored.shape[1])
        values = np.where(is_constant, 0, stored * self.std) + self.mean
        error = self.written.error + _ROUNDING * (np.abs(values) + np.abs(self.mean))
        with np.errstate(all="ignore"):  # other values than ours can overflow
            one_end = self.written.to_counts(values - error, rows, genes)
            other_end = self.written.to_counts(values + error, rows, genes)
            low, high = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
            counts = (low + high) / 2
            counts = np.rint(counts) if self.written.is_integer else np.where(low > 0, counts, 0)
            is_in_range = (low <= counts) & (counts <= high) & (counts >= 0)
            is_resolved = high - low <= _WIDEST_RANGE + _WIDEST_SHARE * counts
        counts = np.where(is_constant, 0, np.where(is_in_range, counts, np.nan))
        return np.where(is_resolved, counts, np.nan)


def possible_writers(
    summary: MatrixSummary, stored: Stored, places: Iterable[FitPlace] | None = None
) -> Iterator[WrittenValues]:
    """Give the values of each of these fits that may have written the matrix. By default, all."""
    sample = summary.sample
    if summary.source.var is None or sample.summary.is_integer:
        return
    is_sparse = sample.summary.plausible and sample.block.nnz < _DENSE * np.prod(sample.block.shape)
    for written in written_values(stored, summary.source, places):
        if not (is_sparse and written.is_dense):
            yield written


def invert(summary: MatrixSummary, written: WrittenValues, stored: Stored) -> Counts | None:
    """Give the counts if every entry of the matrix is one of the written values, or else None."""
    return _apply(_Inverse(written), summary, stored)


def invert_scaled(summary: MatrixSummary, written: WrittenValues, stored: Stored) -> Counts | None:
    """Undo `sc.pp.scale` first. Clipping cannot be undone."""
    for inverse in _inverses_after_scaling(summary, written):
        if found := _apply(inverse, summary, stored):
            return found
    return None


def can_invert(summary: MatrixSummary, written: WrittenValues, stored: Stored) -> bool:
    """Tell whether the matrix is these values, scaled since or not.

    If the counts are whole numbers, a few rows prove that. Fractional ones take a full pass.
    """
    inverses = [_Inverse(written), *_inverses_after_scaling(summary, written)]
    if written.is_integer:
        return any(_passes_trial(inverse, summary) for inverse in inverses)
    return any(_apply(inverse, summary, stored) for inverse in inverses)


def _inverses_after_scaling(summary: MatrixSummary, written: WrittenValues) -> list[_Inverse]:
    """Go by the columns that `sc.pp.scale` left in var. It may have centred the genes or not."""
    var: pd.DataFrame = summary.source.var
    if not all(name in var.columns and var[name].dtype.kind == "f" for name in ("mean", "std")):
        return []
    mean, std = (column(var, name).to_numpy(float) for name in ("mean", "std"))
    return [_Inverse(written, mean, std), _Inverse(written, std=std)]


def _passes_trial(inverse: _Inverse, summary: MatrixSummary) -> bool:
    rows, trial = summary.take(_TRIAL_ROWS)
    return not np.isnan(inverse(trial, rows).data).any()


def _apply(inverse: _Inverse, summary: MatrixSummary, stored: Stored) -> Counts | None:
    if not _passes_trial(inverse, summary):
        return None
    source, written = summary.source, inverse.written
    recovered = replace(
        source,
        matrix=_all_counts(inverse, summary),
        name=f"the values in {source.name}",
        layer=None,
        is_raw=False,
    )
    found = summary.of(recovered)
    if not found.rows.plausible:  # some value is no count's
        return None
    if not (written.is_integer or _passes_spot_checks(found, stored.cell_fields[written.key])):
        return None
    kind: Kind = "scaled logs" if np.ndim(inverse.std) else "logged"
    return as_it_is(found).behind(kind, written.divisor, written_by=written.key)


def _all_counts(inverse: _Inverse, summary: MatrixSummary) -> Matrix:
    """The counts are sparse, so they are kept in memory, unless the values are a Dask array."""
    rows = np.arange(summary.matrix.shape[0])
    if is_dask(summary.source.matrix):
        from ..._matrix.lazy import lazy_blocks

        return lazy_blocks(summary.matrix, np.float64, inverse, rows)
    blocks = summary.matrix.map(inverse, rows, label="Recovering counts")
    counts = sparse.csr_matrix(sparse.vstack(list(blocks), format="csr"))
    is_small = inverse.written.is_integer and counts.data.max(initial=0) < 2**24
    return counts.astype(np.float32) if is_small else counts


def _passes_spot_checks(summary: MatrixSummary, cells: CellFields | None) -> bool:
    """Nearly any value is that of some fractional count, so no spot check may differ."""
    spot_checks = None if cells is None else cells.spot_check
    summary = MatrixSummary(summary.source, summary.matrix.n_jobs, spot_checks)
    found = summary.rows.at_spot_check
    genes = np.where(found < _SMALLEST_COMPARED, -1, summary.spot_checked_genes)
    return compare_spot_checks(spot_checks, genes, found) != "different"
