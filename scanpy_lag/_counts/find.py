"""Find the counts and depths behind a matrix. Every function of the package begins here."""

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from scanpy import logging

from .._input.depth import OWN_UNIT, Depth, read_depth
from .._input.source import Source
from .._messages import RefusalError, option, require_choice, some_cells
from .._model.row_scaling import RowScaling
from .._model.types import Floats, Ints
from .._store.fingerprints.cells import make_spot_checks
from .candidate import CountsCandidate
from .cases import choose_counts
from .counts import Counts
from .depths.sources import choose_depths
from .hints import Hints
from .kept import KeptCounts
from .policies import Policy
from .search import Search, ValueKind

__all__ = ["ValueKind", "find_counts"]


def find_counts(
    source: Source,
    policy: Policy,
    *,
    key: str = "lag",
    n_jobs: int | None = None,
    genes: Ints | None = None,
    values: ValueKind = "auto",
    depth_key: str | ArrayLike | None = None,
    target_sum: float = 1e6,
) -> Counts:
    """Give the counts and depths that reproduce `source`, or raise a refusal that says why not.

    `key` names the stored fit whose hints are used, and `genes` those that the caller needs. The
    last three arguments are those of `latent_log`, and only a caller that makes a new fit has them.
    """
    require_choice(values, get_args(ValueKind), "values")
    user_depth = None if depth_key is None else read_depth(source, depth_key)
    hints = Hints.read(source, key, user_depth, n_jobs)
    search = Search(
        summary=hints.summarise(source),
        policy=policy,
        hints=hints,
        kept=KeptCounts(source, hints),
        values=values,
        depths_in_own_unit=target_sum < OWN_UNIT,
        genes=genes,
    )

    found = choose_counts(search)
    _log_unsure_cells(found, source)
    if not policy.may_guess:
        _refuse_binary_values(found)
    if values == "rates":
        found = _rates_as_counts(found, user_depth, target_sum)
    depths = choose_depths(found, search)

    differ = hints.compare_with_stored_fit(found) == "different"
    return Counts(
        matrix=found.matrix,
        gene_names=source.var_names,
        depth=depths.depth,
        totals=found.totals,
        source=source,
        origin=found,
        depth_given=depths.given,
        n_genes_in_depth=depths.n_genes,
        spot_check=None if source.adata is None else _spot_checks(found),
        differ_from_stored_fit=differ,
        stored_cells=None if differ else hints.cells,
    )


def _log_unsure_cells(found: CountsCandidate, source: Source) -> None:
    if found.unsure is not None:
        logging.info(
            "Counts were recovered from normalised values, but "
            f"{some_cells(found.unsure, source.obs_names)} have too few genes to be sure of "
            "their scale, and were given the smallest counts that fit. Pass the raw counts, or "
            f"give the library sizes as {option('depth_key')}."
        )


def _refuse_binary_values(found: CountsCandidate) -> None:
    if found.scaling.of_each_row(found.summary.rows.largest).max() == 1:
        msg = "the values are all 0 or 1, not counts"
        raise RefusalError(msg)


def _rates_as_counts(
    rates: CountsCandidate, depth: Depth | None, target_sum: float
) -> CountsCandidate:
    """Turn rates such as TPM into counts, as the paper does: rate × depth / unit."""
    if depth is None:
        msg = f"{option('values', 'rates')} needs {option('depth_key')}: rates do not tell depths."
        raise RefusalError(msg)
    if target_sum >= OWN_UNIT and depth.are_size_factors(rates.totals):
        msg = f"Rates need library sizes in reads, and {depth.name} holds size factors."
        raise RefusalError(msg)
    factor: Floats = depth.values / _unit_of(rates, target_sum)
    return replace(
        rates, totals=rates.totals * factor, is_integer=False, scaling=RowScaling(factor)
    )


def _unit_of(rates: CountsCandidate, target_sum: float) -> float:
    """Rates are per whatever all rows add up to. After genes were dropped, per `target_sum`."""
    common, rough = rates.summary.rows.common_total, rates.summary.rows.rough_total
    if common is not None:
        return target_sum if np.isclose(common, target_sum, rtol=1e-3) else common
    # Sums that roughly agree far below `target_sum` are in another unit, not short of a few genes.
    return rough if rough and rough < target_sum / 3 else target_sum


def _spot_checks(found: CountsCandidate) -> Ints:
    rows, gene_names = found.summary.rows, found.holder.var_names
    counts = found.scaling.of_each_row(rows.picked)
    return make_spot_checks(gene_names, rows.picked_gene.astype(int), counts)
