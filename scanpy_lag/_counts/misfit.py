"""Refuse counts and depths that the model would misread. docs/input.md lists the checks."""

import numpy as np

from .._messages import RefusalError, listing, option, warn
from .._model.types import Block
from .counts import Counts
from .depths.size_factors import is_flat
from .depths.wrong_depths import are_sums_of_logs, were_corrected_for

# A few features set the row sums if the largest one, or the three largest, have this share.
_ONE_DOMINATES, _THREE_DOMINATE = 0.4, 0.7
# Counts come in pairs if the twos exceed their bound this many times (see `_come_in_pairs`). The
# public sets reach 0.7 of it. Fewer twos than the second number are too few to judge by.
_EXCESS_OF_TWOS, _MIN_TWOS = 3.0, 100


def refuse_misfit(counts: Counts, values: str = "auto", depth_name: str | None = None) -> None:
    """Check the genes' counts against their depths.

    `values` is the argument of `latent_log`, by which the user vouches for the counts.
    `depth_name` is the column that the same call names as `depth_key`.
    """
    totals = counts.totals - counts.depth_of_other_kinds
    if counts.other_kinds:
        counts = counts.select(counts.feature_kinds[0])
    name, sample, rows = counts.source.name, counts.sample(), counts.holder.sample.rows
    depths = f"The depths ({depth_name or _origin_of_depths(counts)})"

    # Other depths are row sums, or follow size factors that the user computed on purpose.
    are_from_a_column = counts.depth_given or not counts.is_integer
    divisor = None if counts.divisor is None else counts.divisor[rows]
    if are_from_a_column and are_sums_of_logs(counts.depth[rows], sample, divisor):
        msg = (
            f"{depths} look like sums of logged values, as they are if QC metrics were computed "
            f"after log1p. Pass the sums of the raw counts as {option('depth_key')}, or omit it if "
            "the counts are whole and have all their genes."
        )
        raise RefusalError(msg)
    if values != "counts" and were_corrected_for(counts.depth, totals):
        msg = (
            f"{depths} vary far more than the counts do, so the counts seem to be corrected for "
            "depth already, as by downsampling or SCTransform. Pass the raw counts, or give "
            f"latent_log their row sums, which it takes if you omit {option('depth_key')}. If "
            f"these depths are right, as spike-ins' may be, add {option('values', 'counts')}."
        )
        raise RefusalError(msg)
    if values == "auto" and counts.is_integer and _come_in_pairs(sample):
        msg = (
            f"{name} has counts that come in pairs: 2 is far commoner than 1 and 3 allow. That is "
            "usual in ATAC data, where both ends of a fragment are counted, and the model would "
            "take it for biological variation. Count fragments instead: halve the raw counts and "
            "round up, as in `adata.X = (adata.X / 2).ceil()`, or with np.ceil for a dense matrix. "
            f"To take the counts as they are, give latent_log {option('values', 'counts')}."
        )
        raise RefusalError(msg)


def _origin_of_depths(counts: Counts) -> str:
    if counts.depth_given:
        return f"from {option('depth_key')}"
    if counts.is_integer:
        return "from normalising, an earlier fit or adata.raw"
    return 'from a column such as obs["total_counts"] or obs["nCount_RNA"]'


def _come_in_pairs(sample: Block) -> bool:
    """Tell whether there are more twos than any counts of independent molecules could have.

    Let n_k be the number of entries equal to k. For any mixture of Poisson distributions, the
    Cauchy–Schwarz inequality gives n_2² <= 1.5 n_1 n_3, whatever the rates and depths are.
    """
    ones, twos, threes, fours = (int(np.count_nonzero(sample.data == k)) for k in (1, 2, 3, 4))
    if twos < _MIN_TWOS or fours == 0:  # values that stop at 2 or 3 were clipped, and not paired
        return False
    return twos**2 > _EXCESS_OF_TWOS * 1.5 * ones * threes


def warn_of_dominant_features(counts: Counts) -> None:
    """The rates are shares of the row sums, which the user may not expect if a few set those."""
    uses_row_sums = not counts.depth_given and np.array_equal(counts.depth, counts.totals)
    if not (uses_row_sums and is_flat(counts.divisor, counts.totals)):
        return
    sample = counts.sample()
    if not sample.nnz:
        return
    share = sample.sum(axis=0) / sample.sum()
    top = np.argsort(-share)[: 1 if share.max() > _ONE_DOMINATES else 3]
    if top.size == 1 or share[top].sum() > _THREE_DOMINATE:
        names = top if counts.gene_names is None else counts.gene_names[top]
        warn(
            f"{share[top].sum():.0%} of the counts in {counts.source.name} are of "
            f"{listing(names)}. As after normalize_total, each value is a share of its cell's "
            "total, so it falls where those features rise. For amounts on another scale, give "
            f"that scale as {option('depth_key')}."
        )
