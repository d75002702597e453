"""Find the counts and depths behind a matrix. Every call does so after `read_stored`."""

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from .._input.depth import OWN_UNIT, Depth, read_depth
from .._input.source import Source
from .._messages import RefusalError, option, require_choice
from .._model.row_scaling import RowScaling
from .._model.types import Floats, Ints
from .._store.stored import Stored
from .cases import choose_counts
from .counts import Counts, rescaled
from .depths.kinds import with_depths_by_kind
from .depths.sources import with_depths
from .search import Search, ValueKind
from .summary import MatrixSummary

__all__ = ["ValueKind", "find_counts"]


def find_counts(
    stored: Stored,
    source: Source,
    *,
    n_jobs: int | None = None,
    genes: Ints | None = None,
    values: ValueKind = "auto",
    depth_key: str | ArrayLike | None = None,
    target_sum: float | None = None,
) -> Counts:
    """Give the counts and depths behind `source`, or raise a refusal that says why it has none.

    `genes` are those that the caller needs. The last three arguments are those of `latent_log`.
    Without a `target_sum`, the unit and the `depth_key` of the stored fit still hold.
    """
    require_choice(values, get_args(ValueKind), "values")
    user_depth = None if depth_key is None else read_depth(source, stored.obs, depth_key)
    summary = MatrixSummary(source, n_jobs, stored.cells and stored.cells.spot_check)
    search = Search(stored, summary, genes, values, user_depth)

    counts = choose_counts(search)
    if values == "rates":
        counts = _rates_as_counts(counts, user_depth, target_sum or 1e6)
    differ = counts.written_by != stored.key and counts.compare_with_spot_checks() == "different"
    counts = replace(
        counts,
        source=source,
        gene_names=source.var_names,
        fit_key=stored.key,
        differ_from_stored_fit=differ,
        stored_cells=None if differ else stored.cells,
    )
    return with_depths_by_kind(with_depths(counts, search, target_sum), search)


def _rates_as_counts(rates: Counts, depth: Depth | None, target_sum: float) -> Counts:
    """Turn rates such as TPM into counts, as the paper does: rate × depth / unit."""
    if depth is None:
        msg = f"{option('values', 'rates')} needs {option('depth_key')}: rates do not tell depths."
        raise RefusalError(msg)
    if target_sum >= OWN_UNIT and depth.are_size_factors(rates.totals):
        msg = f"Rates need library sizes in reads, and {depth.name} holds size factors."
        raise RefusalError(msg)
    if rates.kind == "changed":  # the values cannot be rates either, which the caller will say
        return rates
    factor: Floats = depth.values / _unit_of(rates.holder, target_sum)
    return rescaled(rates.holder, RowScaling(factor), rates.totals * factor)


def _unit_of(rates: MatrixSummary, target_sum: float) -> float:
    """Rates are per whatever all rows add up to. After genes were dropped, per `target_sum`."""
    common, rough = rates.rows.common_total, rates.rows.rough_total
    if common is not None:
        return target_sum if np.isclose(common, target_sum, rtol=1e-3) else common
    # Sums that roughly agree far below `target_sum` are in another unit, not short of a few genes.
    return rough if rough and rough < target_sum / 3 else target_sum
