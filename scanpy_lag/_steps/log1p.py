"""The parts of `sl.pp.log1p`: the scale of its input, its values, and the fields beside them.

`_store/log1p_record.py` says what is stored, and how the counts come back from it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts import policies
from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts
from .._fit.fields import fields_of
from .._fit.fit import Fit
from .._input.source import find_source
from .._matrix.dense import dense_values
from .._matrix.elementwise import Elementwise, transformed, transformed_parts
from .._matrix.types import Matrix
from .._messages import RefusalError, warn
from .._model.types import Floats
from .._model.values.log1p_values import Log1pValues
from .._model.values.sparse_log1p import SparseLog1p
from .._store.backed import DenseX, NewX, SparseX, layers_in_file
from .._store.commit import Changes
from .._store.fingerprints.checksums import row_checksums
from .._store.fit_fields import read_prior
from .._store.fit_record import fit_keys, read_record
from .._store.log1p_record import LOG1P_TARGET_SUM, Log1pRecord, divisor_column
from .._store.named_prior import NamedPrior
from .._store.ownership import keeping_the_last_layer

#: The typical depth for a prior that records none. It is a usual one for droplet data.
_DEFAULT_DEPTH = 2500.0
#: Totals that were recovered from values in float32 are equal if they agree within this share.
_SAME = 1e-5


class InputScale(NamedTuple):
    """The depth and the scale at which the input is read."""

    typical_depth: float
    typical_divisor: float
    #: What the input is multiplied by before it is transformed.
    multiplier: float
    #: What each cell's counts are divided by to give that product.
    divisor: Floats


def plain_prior(prior: NamedPrior) -> NamedPrior:
    """Keep what describes the average cell, since each gene gets one function for all cells."""
    prior = prior.in_unit(LOG1P_TARGET_SUM)
    parameters = replace(prior.parameters, beta=prior.parameters.beta[:, :0])
    return replace(prior, parameters=parameters, covariates=(), factors=None, batches=None)


def choose_scale(counts: Counts, prior: NamedPrior | None) -> InputScale:
    """Choose the typical cell. `prior` is the one that the user passed, if any.

    Without one, it has the medians of the cells at hand. With one, it must not depend on those
    cells, or samples that were transformed apart could not be joined. The prior then supplies the
    typical depth, and samples that were each normalised to their own median are put on one scale.
    """
    is_normalised = counts.origin.divisor is not None
    divisor = counts.origin.divisor if is_normalised else np.ones(counts.depth.size)
    assert divisor is not None
    has_counts = counts.depth > 0
    if prior is None:
        typical_depth = float(np.median(counts.depth[has_counts]))
        return InputScale(typical_depth, float(np.median(divisor[has_counts])), 1.0, divisor)

    typical_depth = _typical_depth_of(prior)
    if not (is_normalised and has_counts.any()):
        if prior.normalised_to is not None and has_counts.any():
            warn(
                f"The prior's reference was normalised before log1p, and {counts.source.name} is "
                "not, so their values will not be comparable. Call sc.pp.normalize_total first."
            )
        return InputScale(typical_depth, 1.0, 1.0, divisor)

    own_total = float(np.median(counts.depth[has_counts] / divisor[has_counts]))
    total = prior.normalised_to or _chosen_total(own_total, divisor[has_counts]) or typical_depth
    if np.isclose(total, own_total, rtol=_SAME, atol=0):
        return InputScale(typical_depth, typical_depth / total, 1.0, divisor)
    logging.info(
        f"{counts.source.name} is normalised to {own_total:,.0f} counts. It is rescaled to the "
        f"prior's {total:,.0f}, so that it can be joined with other samples."
    )
    multiplier = total / own_total
    return InputScale(typical_depth, typical_depth / total, multiplier, divisor / multiplier)


def _typical_depth_of(prior: NamedPrior) -> float:
    if prior.typical_depth is not None:
        return prior.typical_depth
    logging.warning(
        "This prior does not record the depth of its cells, so log1p assumes "
        f"{_DEFAULT_DEPTH:,.0f} counts. If yours are far from that, take the prior anew with "
        "sl.Prior.from_anndata(reference)."
    )
    return _DEFAULT_DEPTH


def _chosen_total(total: float, divisor: Floats) -> float | None:
    """Give the `target_sum` that the user chose, such as 10,000, or None if it is of the sample."""
    round_total = float(f"{total:.0e}")  # one significant digit
    is_round = np.isclose(total, round_total, rtol=_SAME, atol=0)
    is_own_median = np.isclose(np.median(divisor), 1, rtol=_SAME, atol=0)
    return round_total if is_round and not is_own_median else None


@dataclass(frozen=True)
class Log1pResult:
    """The dense form is computed from the counts, and the sparse form from the input itself."""

    counts: Counts
    transform: Log1pValues | SparseLog1p
    scale: InputScale
    dtype: type[np.floating]

    def as_matrix(self, *, lazy: bool) -> Matrix:
        """Give all values. They are `lazy` if and only if the input is a Dask array."""
        counts, transform = self.counts, self.transform
        if isinstance(transform, Log1pValues):
            divisor = self.scale.divisor
            return dense_values(counts.matrix, counts.totals, transform, divisor, lazy=lazy)
        function = Elementwise(transform, self.dtype, self.scale.multiplier)
        return transformed(counts.source.matrix, function, n_jobs=counts.matrix.n_jobs)

    def for_a_file(self) -> NewX:
        """Plan the new X of the backed file that holds the input."""
        counts, old, transform = self.counts.matrix, self.counts.source.matrix, self.transform
        if isinstance(transform, Log1pValues):
            blocks = counts.map(transform, self.scale.divisor, label="Writing X")
            return DenseX(counts.shape, self.dtype, blocks)
        function, n_jobs = Elementwise(transform, self.dtype, self.scale.multiplier), counts.n_jobs
        if hasattr(old, "format"):
            return SparseX(old, self.dtype, transformed_parts(old, function, n_jobs=n_jobs))
        row_blocks = (transformed(old[rows], function, n_jobs=n_jobs) for rows in counts.rows)
        return DenseX(counts.shape, self.dtype, row_blocks)


def log1p_fields(fit: Fit, record: Log1pRecord, divisor: Floats, *, in_file: bool) -> Changes:
    """List the fields of the prior, and a layer for the counts unless one has them already."""
    counts = fit.model.counts
    adata: AnnData = counts.source.adata
    key, preferred = "lag", "counts"
    layer = counts.source.layer
    in_place, x_stays = record.layer == layer, record.layer is not None
    if layer is not None and x_stays and _x_has_other_counts(adata, counts):
        key, preferred = f"lag_{layer}", f"{layer}_counts"
    of_file = layers_in_file(adata) if in_file else None
    kept = keep_counts(counts, preferred, of_file, in_place=in_place)
    if not in_place and record.layer in (kept.name, *fit_keys(adata), key):
        msg = f'out names adata.layers["{record.layer}"], which is for counts or a fit. Change out.'
        raise RefusalError(msg)
    changes = fields_of(fit, key, counts_kept_in=kept.name, log1p=record)

    would_remove_latent_logs = key in changes["layers"]
    if would_remove_latent_logs and _has_same_prior(adata, key, fit):
        changes = keeping_the_last_layer(adata, key, changes)
    elif would_remove_latent_logs:
        warn(
            f'log1p stores a new prior, so adata.layers["{key}"] of the old one was removed. '
            "To keep both, give latent_log another key_added."
        )
    changes["layers"] |= kept.new_layers
    changes["obs"][divisor_column(key)] = divisor
    return changes


def _x_has_other_counts(adata: AnnData, counts: Counts) -> bool:
    """Tell whether later steps, which read X, would find other counts than these."""
    try:
        behind_x = find_counts(find_source(adata), policies.STEP)
    except RefusalError:
        return False
    in_x, in_layer = row_checksums(behind_x.origin.matrix), row_checksums(counts.origin.matrix)
    return not np.allclose(in_x, in_layer, rtol=1e-3)


def _has_same_prior(adata: AnnData, key: str, fit: Fit) -> bool:
    record = read_record(adata, key)
    if record is None or record.options != fit.model.options or record.factors:
        return False
    try:
        return np.allclose(read_prior(adata, key).parameters.mu, fit.prior.parameters.mu)
    except RefusalError:
        return False
