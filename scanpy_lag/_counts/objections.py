"""Why a matrix cannot be taken for counts as it stands, and where else the object has counts."""

import numpy as np
from scanpy import logging

from .._input.depth import Depth
from .._input.source import Source
from .._messages import RefusalError, advice, option, some_cells
from .._model.compress.count_grid import MAX_COUNT
from .._model.types import Block
from .._store.stored import Stored
from .recover.detect_transforms import MAX_LOGGED, is_log1p, is_scaled, looks_logged
from .recover.precision import looks_rounded
from .search import counts_layers
from .summary import MatrixSummary

#: A layer with more empty cells than this was probably filled with zeros by `anndata.concat`.
_MIN_SHARE_WITH_COUNTS = 0.9
#: Fractional values are counts if over this share of them are whole. Of rounded rates, few are.
_SHARE_OF_WHOLE_COUNTS = 0.2
#: They are counts too if the median non-zero of a cell lies in this range, and in the deeper half
#: of the cells is at least `_FALL` of what it is in the shallower half.
_TYPICAL_COUNT, _FALL = (0.5, 3.0), 0.85


class UnknownCountsError(RefusalError):
    """The values are not logged, but which counts they stand for is not known."""


def require_counts(summary: MatrixSummary, user_depth: Depth | None, values: str) -> None:
    """Refuse a matrix unless it behaves like counts, or the user says what it is.

    `user_depth` and `values` are the user's `depth_key` and `values`.
    """
    require_in_range(summary)
    name, rows = summary.source.name, summary.rows
    if not rows.is_integer and is_log1p(summary.sample.block):
        msg = f"{name} is already log-transformed. Pass the values from before log1p."
        raise RefusalError(msg)
    if values == "rates" or (values == "counts" and (rows.is_integer or not rows.common_total)):
        return
    if rows.is_integer:
        _refuse_rounded_values(summary)
        return
    sum_of_rows = rows.common_total
    if sum_of_rows is None and not looks_logged(rows):  # sums of logs are roughly equal anyway
        sum_of_rows = rows.rough_total
    if sum_of_rows:
        msg = (
            f"The rows of {name} all add up to about {sum_of_rows:,.5g}, so they are normalised, "
            "and whole counts could not be recovered. Pass the counts from before that, or "
            f"{_pass_as_rates()} That is right for TPM, and for counts that are not whole."
        )
        raise UnknownCountsError(msg)
    if values == "auto":
        _require_fractional_counts(summary, user_depth)


def require_in_range(summary: MatrixSummary) -> None:
    """Refuse values that are missing, negative or huge."""
    rows = summary.rows
    faults = (
        (~np.isfinite(rows.total), "NaN or infinite values", "Replace them, or drop those cells."),
        (
            rows.smallest < 0,
            "negative values",
            "It may be scaled, logged or regressed. Pass the raw counts.",
        ),
        (
            rows.largest > MAX_COUNT,
            f"values above {MAX_COUNT:g}",
            "That is too large. Pass the raw counts.",
        ),
    )
    for has_fault, fault, remedy in faults:
        if has_fault.any():
            cells = some_cells(has_fault, summary.source.obs_names)
            msg = f"{summary.source.name} has {fault} in {cells}. {remedy}"
            raise RefusalError(msg)


def _refuse_rounded_values(summary: MatrixSummary) -> None:
    if looks_rounded(summary.sample.block):
        msg = (
            f"{summary.source.name} looks normalised and then rounded to whole numbers: in many "
            "cells the commonest value is not 1. Pass the raw counts, or recover them by giving "
            f"latent_log the library sizes as {option('depth_key')}. If these are the raw counts, "
            f"give it {option('values', 'counts')}."
        )
        raise UnknownCountsError(msg)


def _require_fractional_counts(summary: MatrixSummary, user_depth: Depth | None) -> None:
    """Judge what fractions are when neither `values` nor their row sums tell."""
    name, rows = summary.source.name, summary.rows
    if looks_logged(rows) and not is_scaled(summary.matrix):
        msg = (
            f"{name} looks log-transformed or scaled: its values are fractional and all below "
            f"{MAX_LOGGED:g}. Pass the raw counts. If it is counts normalised and logged at "
            f"low precision, give latent_log the library sizes as {option('depth_key')}. If it is "
            f"real-valued counts, give it {option('values', 'counts')}."
        )
        raise RefusalError(msg)
    if user_depth is not None and np.allclose(user_depth.values, rows.total, rtol=1e-3):
        return  # the user calls the row sums library sizes, so the values are counts
    if is_scaled(summary.matrix):
        msg = f"{name} is scaled: its genes have unit variance. Pass the raw counts."
        raise RefusalError(msg)
    if not _behave_like_counts(summary.sample.block):
        msg = (
            f"{name} is not whole numbers, and does not behave like counts. If it is normalised, "
            f"or rates such as FPKM, {_pass_as_rates()} If it is real-valued counts, give "
            f"latent_log {option('values', 'counts')}."
        )
        raise UnknownCountsError(msg)
    logging.info(f"{name} is not whole numbers, but behaves like counts, and is taken for such.")


def _behave_like_counts(sample: Block) -> bool:
    """Recognise counts that were shared among genes (salmon) or cleared of ambient RNA (SoupX).

    The first leave many counts whole. The second leave the commonest count a little below 1 in all
    cells, whereas normalising makes it large in shallow cells and small in deep ones.
    """
    if np.mean(sample.data % 1 == 0) > _SHARE_OF_WHOLE_COUNTS:
        return True
    rows = [row for row in np.split(sample.data, sample.indptr[1:-1]) if row.size]
    medians = np.array([np.median(row) for row in rows])
    n_detected = np.array([row.size for row in rows])
    many_genes = n_detected >= np.median(n_detected)
    few_genes = n_detected <= np.median(n_detected)
    falls_with_depth = np.median(medians[many_genes]) < _FALL * np.median(medians[few_genes])
    low, high = _TYPICAL_COUNT
    return bool(low < np.median(medians) < high and not falls_with_depth)


def _pass_as_rates() -> str:
    rates, depth_key = option("values", "rates"), option("depth_key")
    return f"give latent_log {rates} and the library sizes as {depth_key}."


def where_counts_are(stored: Stored, source: Source) -> str:
    """Give a sentence that names another matrix with counts and says how to use it, or ""."""
    other = other_counts(stored, source, may_be_logged=True)
    if other is None:
        return ""
    if other.is_raw:
        remedy = advice("start from adata.raw.to_adata()", command="pass --raw and no --layer")
    elif other.layer is None:
        remedy = f"omit {option('layer')}"
    else:
        remedy = f"pass {option('layer', other.layer)}"
    return f" {other.name} holds counts: {remedy}."


def other_counts(stored: Stored, source: Source, *, may_be_logged: bool) -> Source | None:
    """Find another matrix of the object that holds counts, trying those named for counts first."""
    if source.var is None:
        return None
    for other in (*map(stored.source, counts_layers(stored)), *stored.all_sources()):
        if other.name != source.name and _holds_counts(other, may_be_logged=may_be_logged):
            return other
    return None


def _holds_counts(source: Source, *, may_be_logged: bool) -> bool:
    """Judge by a sample whether a matrix holds whole numbers, or perhaps their normalised logs."""
    dtype = getattr(source.matrix, "dtype", None)
    if getattr(dtype, "kind", "O") not in "iuf":
        return False
    sample = MatrixSummary(source, n_jobs=None).sample
    rows = sample.summary
    covers_the_cells = (rows.total > 0).mean() > _MIN_SHARE_WITH_COUNTS
    if not (covers_the_cells and rows.plausible):
        return False
    return rows.is_integer or (may_be_logged and is_log1p(sample.block, whole_counts=True))
