"""Read counts from the values of one matrix: as they stand, or by undoing a normalisation."""

from dataclasses import replace

import numpy as np

from ..._input.depth import Depth
from ..._model.row_scaling import RowScaling
from ..._model.types import Floats
from ..._store.fit_record import FitRecord
from ..._store.stored import Stored
from ..counts import Counts, as_it_is, rescaled, undone
from ..summary import MatrixSummary, row_sums
from .detect_transforms import is_log1p, possible_logs
from .normalised import SCALED_TO_LIBRARY_SIZES, by_library_size, recover
from .precision import looks_rounded


def logs_to_try(summary: MatrixSummary, stored: Stored) -> list[RowScaling]:
    """List the ways to undo a log1p that the values could have, after the one that undoes none."""
    return [
        RowScaling(),
        *possible_logs(summary.sample.block, stored.notes.log_base, stored.notes.damping),
    ]


def read_as_counts(summary: MatrixSummary, stored: Stored) -> Counts | None:
    """Accept whole counts, and any values that the stored fit has already taken for its input."""
    if not (summary.sample.summary.plausible and summary.rows.plausible):
        return None
    if rates := _rates_of_the_stored_fit(summary, stored):
        return rates
    counts = as_it_is(summary)
    if _is_input_of_the_stored_fit(counts, stored) or _looks_like_raw_counts(summary):
        return counts
    return None


def _looks_like_raw_counts(summary: MatrixSummary) -> bool:
    """Whole numbers can be normalised too: if rounded, or if every depth divides the target."""
    if not summary.rows.is_integer:
        return False
    sampled_rows = summary.sample.summary
    has_no_ones = sampled_rows.smallest.min() > 1
    if sampled_rows.common_total and has_no_ones:
        return False
    return not looks_rounded(summary.sample.block)


def _record_of(summary: MatrixSummary, stored: Stored) -> FitRecord | None:
    """Give the stored fit's record if the fit read its counts from this very matrix."""
    record, source = stored.record, summary.source
    if record is None or source.is_raw or source.layer != record.layer:
        return None
    return record


def _rates_of_the_stored_fit(summary: MatrixSummary, stored: Stored) -> Counts | None:
    """After `latent_log(values="rates")`, turn the same rates into counts in the same way."""
    record = _record_of(summary, stored)
    if record is None or stored.cells is None or stored.cells.factor is None:
        return None
    took_rates = record.rescaled and record.depth_given and not record.is_integer
    if not took_rates or record.log_base:
        return None
    factor = stored.cells.factor
    rates = rescaled(summary, RowScaling(factor), summary.rows.total * factor)
    return None if rates.compare_with_spot_checks() == "different" else rates


def _is_input_of_the_stored_fit(counts: Counts, stored: Stored) -> bool:
    """Tell whether the stored fit took these values for counts, and they have not changed."""
    if _fit_had_whole_counts(stored) and not counts.is_integer:
        return False
    comparison = counts.compare_with_spot_checks()
    if comparison != "unknown":
        return comparison == "same"
    # No spot check is left to compare. Trust the fit's record of fractional counts, unless the
    # values look as if they had been normalised or logged since.
    summary = counts.holder
    record = _record_of(summary, stored)
    if record is None or record.is_integer or record.rescaled:
        return False
    return not (summary.rows.common_total or is_log1p(summary.sample.block))


def _fit_had_whole_counts(stored: Stored) -> bool:
    return stored.record is not None and stored.record.is_integer


def undo_normalising(
    summary: MatrixSummary, stored: Stored, user_depth: Depth | None
) -> Counts | None:
    """Undo `normalize_total` and `log1p`.

    Whole counts prove themselves, by coming out whole. Fractional counts, such as those of SoupX
    or salmon, need the stored fit or a column of library sizes to confirm them.
    """
    if not (summary.sample.block.nnz and summary.sample.summary.plausible):
        return None
    logs = logs_to_try(summary, stored)
    user_depths = [] if user_depth is None else [user_depth.values]
    of_fit = [] if stored.cells is None else [stored.cells.library_size]
    if found := recover(summary, logs, [*user_depths, *stored.depth_columns, *of_fit]):
        return found
    if summary.rows.is_integer or not summary.rows.plausible:
        return None
    for log in logs:
        if found := _fractions_of_the_stored_fit(summary, log, stored):
            return found
    for library_size in _known_library_sizes(stored, user_depth):
        if found := by_library_size(summary, RowScaling(), library_size):
            return found
    return None


def _fractions_of_the_stored_fit(
    summary: MatrixSummary, log: RowScaling, stored: Stored
) -> Counts | None:
    """Multiply the rows by a stored factor or depth, and see if the fit's spot checks agree."""
    # The spot checks show only that these are the fit's counts, which it may have scaled itself.
    fit_was_given_counts = stored.record is not None and not stored.record.rescaled
    are_sums_of_fractions = stored.cells is not None and (stored.cells.library_size % 1).any()
    estimate = None if fit_was_given_counts or are_sums_of_fractions else SCALED_TO_LIBRARY_SIZES
    stored_factor = None if stored.cells is None else stored.cells.factor
    for factor in (stored.notes.size_factor, stored_factor):
        if factor is not None:
            found = undone(summary, replace(log, factor=factor), summary.rows.total)
            if found.compare_with_spot_checks() == "same":
                return replace(found, totals=row_sums(found.matrix), estimate=estimate)
    if stored.cells is None or _fit_had_whole_counts(stored):
        return None
    scaled_back = by_library_size(summary, log, stored.cells.library_size)
    if scaled_back is None:
        return None
    comparison = scaled_back.compare_with_spot_checks()
    if comparison == "same":
        return replace(scaled_back, estimate=estimate)
    return scaled_back if comparison == "unknown" else None


def _known_library_sizes(stored: Stored, user_depth: Depth | None) -> list[Floats]:
    """List the columns that can be trusted to hold the rows' sums from before normalising.

    A `depth_key` of whole numbers under an unusual name may be the reads behind TPM. The user
    must confirm that with `values="rates"`.
    """
    if user_depth is None:
        return stored.depth_columns
    depth = user_depth.values
    is_usual_column = any(np.array_equal(depth, column) for column in stored.depth_columns)
    is_fractional = (depth % 1).any()
    return [depth] if is_usual_column or is_fractional else []
