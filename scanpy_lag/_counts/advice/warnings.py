"""Tell the user where the counts came from, and warn where the model does not fit them.

`warn_of_misfit` is for every function that fits the model. `advise_on_latent_log` adds what
concerns only `latent_log`. docs/input.md lists the warnings for users.
"""

import numpy as np
from scanpy import logging
from scipy import sparse

from ..._messages import listing, option, warn
from ..._model.types import Block, Floats
from ..._store.fingerprints.cells import keys_with_mixed_priors
from ..._store.stored import Stored
from ..counts import Counts
from ..depths.molecules import is_amplified
from ..depths.size_factors import is_flat
from ..recover.precision import looks_rounded
from .other_features import distort_depths, find_other_features
from .wrong_depths import are_sums_of_logs, were_corrected_for

# Row sums are no measure of depth if the largest feature, or the three largest, have this share.
_ONE_DOMINATES, _THREE_DOMINATE = 0.4, 0.7
# Counts come in pairs if the twos exceed their bound this many times (see `_come_in_pairs`). The
# public sets reach 0.7 of it. Fewer twos than the second number are too few to judge by.
_EXCESS_OF_TWOS, _MIN_TWOS = 3.0, 100


def describe_recovery(counts: Counts) -> str | None:
    """Say how the counts were recovered from normalised values, if they were."""
    name = counts.source.name
    if counts.written_by is not None:
        return f"{name} holds values that this package wrote; recovered the counts behind them."
    if counts.divisor is None:
        return None
    found = f"{name} is log-normalised" if counts.is_logged else f"{name} is normalised"
    if counts.holder.source.name != name:
        return f"{found}; recovered the counts behind it from {counts.holder.source.name}."
    if counts.is_integer:
        return f"{found}; recovered the whole counts behind it."
    return f"{found}; recovered counts that are not whole from the library sizes."


def advise_on_latent_log(counts: Counts, values: str) -> None:
    """Say where the counts came from, and warn if the model does not suit them."""
    name = counts.source.name
    sample = counts.sample()
    if counts.doubt is not None:
        warn(counts.doubt)
    if counts.estimate is not None:
        logging.info(counts.estimate)
    if counts.kind == "changed":
        warn(f"{name} no longer shows counts, so those in {counts.holder.source.name} are read.")
    elif recovery := describe_recovery(counts):
        logging.info(recovery)
    warn_of_misfit(counts, sample, are_reads=values == "reads")
    # Values that were rounded look amplified too, and have drawn a warning of their own.
    if values == "auto" and is_amplified(counts) and not looks_rounded(sample):
        warn(
            f"{name} looks amplified, as reads without UMIs are. Taken as it is, it makes cells "
            f"sort by depth. Give latent_log {option('values', 'reads')} to model molecules, or "
            f"{option('values', 'counts')} to confirm."
        )
    uses_row_sums = not counts.depth_given and np.array_equal(counts.depth, counts.totals)
    if uses_row_sums and is_flat(counts.divisor, counts.totals) and sample.nnz:
        _warn_of_dominant_features(counts, sample)


def _warn_of_dominant_features(counts: Counts, sample: Block) -> None:
    share = sample.sum(axis=0) / sample.sum()
    top = np.argsort(-share)[: 1 if share.max() > _ONE_DOMINATES else 3]
    if top.size == 1 or share[top].sum() > _THREE_DOMINATE:
        names = top if counts.gene_names is None else counts.gene_names[top]
        warn(
            f"{share[top].sum():.0%} of the counts in {counts.source.name} are of "
            f"{listing(names)}. Dividing by row sums flattens such features, and mirrors them in "
            f"all others. Give library sizes as {option('depth_key')}; for a panel of antibodies, "
            "give every cell the same."
        )


def warn_of_misfit(counts: Counts, sample: Block, *, are_reads: bool = False) -> None:
    """Warn of counts or depths that the model would misread.

    `sample` is `counts.sample()`. With `are_reads`, the user has said that a molecule
    may be counted more than once.
    """
    rows = counts.holder.sample.rows
    _warn_of_wrong_depths(counts, sample)
    _warn_of_other_features(counts, sample, counts.depth[rows])
    if counts.is_integer and not are_reads and _come_in_pairs(sample):
        entries = "adata.X.data" if sparse.issparse(counts.holder.source.matrix) else "adata.X"
        warn(
            f"The counts of {counts.source.name} come in pairs: 2 is far commoner than 1 and 3 "
            "allow. That is usual in ATAC data, where both ends of a fragment are counted. The "
            "model takes each count for a molecule of its own, so it mistakes the pairs for "
            "biological variation and shrinks too little. Count fragments instead: halve the raw "
            f"counts and round up, as in `{entries} = np.ceil({entries} / 2)`."
        )


def _warn_of_wrong_depths(counts: Counts, sample: Block) -> None:
    name = counts.source.name
    rows = counts.holder.sample.rows
    # Other depths are row sums, or follow size factors that the user computed on purpose.
    are_from_a_column = counts.depth_given or not counts.is_integer
    divisor = None if counts.divisor is None else counts.divisor[rows]
    if are_from_a_column and are_sums_of_logs(counts.depth[rows], sample, divisor):
        warn(
            f"The depths used for {name} ({_name_of_depths(counts)}) look like sums of logged "
            "values, as they are if QC metrics were computed after log1p. They vary far less than "
            "library sizes, so cells will sort by depth. Pass the sums of the raw counts as "
            f"{option('depth_key')}, or omit it if the counts are whole and have all their genes."
        )
    elif were_corrected_for(counts.depth, counts.totals):
        warn(
            f"The counts of {name} hardly grow with their depths ({_name_of_depths(counts)}), so "
            "they seem to be corrected for depth already, as by downsampling or SCTransform. "
            "Dividing them by the original library sizes makes deep cells look low in every "
            "gene. Use the raw counts with these depths, or these counts with their own row sums."
        )


def _name_of_depths(counts: Counts) -> str:
    if counts.depth_given:
        return f"from {option('depth_key')}"
    if counts.is_integer:
        return "from normalising, an earlier fit or adata.raw"
    return 'from a column such as obs["total_counts"] or obs["nCount_RNA"]'


def _warn_of_other_features(counts: Counts, sample: Block, depth: Floats) -> None:
    others = find_other_features(counts.source)
    if others is None or not distort_depths(others.is_other, sample, depth):
        return
    share = sample.sum(axis=0)[others.is_other].sum() / sample.sum()
    warn(
        f"{counts.source.name} has features of several kinds. Beside the genes are "
        f"{others.is_other.sum():,} {others.description}, with {share:.0%} of the counts. They "
        "are part of each cell's depth, so a cell with many of them looks low in every gene. Move "
        "them to an AnnData of their own before normalising, and transform each kind apart."
    )


def _come_in_pairs(sample: Block) -> bool:
    """Tell whether there are more twos than any counts of independent molecules could have.

    Let n_k be the number of entries equal to k. For any mixture of Poisson distributions, the
    Cauchy–Schwarz inequality gives n_2² <= 1.5 n_1 n_3, whatever the rates and depths are.
    """
    ones, twos, threes, fours = (int(np.count_nonzero(sample.data == k)) for k in (1, 2, 3, 4))
    if twos < _MIN_TWOS or fours == 0:  # values that stop at 2 or 3 were clipped, and not paired
        return False
    # Normalised values that were rounded lack ones too, and have drawn a warning of their own.
    return twos**2 > _EXCESS_OF_TWOS * 1.5 * ones * threes and not looks_rounded(sample)


def warn_of_mixed_priors(stored: Stored) -> None:
    """Warn of a layer of latent logs that was joined from samples with different priors."""
    for key in keys_with_mixed_priors(stored.obs):
        if key in stored.layers:
            warn(
                f'adata.layers["{key}"] was joined from samples that were fitted apart. Each '
                "sample is shrunk toward a prior of its own, so most genes differ between them "
                "even where the cells do not. Run sl.pp.latent_log on the joined object, or pass "
                "it the same prior= for every sample."
            )
