"""From a fit to the fields that an AnnData stores of it. `_store/fit_fields.py` names them."""

from dataclasses import replace

from .._counts.keep_readable import keep_values_readable
from .._matrix.types import Matrix
from .._store.commit import Changes, merged
from .._store.fit_fields import CellFields, fit_changes
from .._store.fit_record import FitRecord
from .fit import Fit


def fields_of(
    fit: Fit,
    key: str,
    *,
    layer: Matrix | None = None,
    errors: Matrix | None = None,
    counts_kept_in: str | None = None,
) -> Changes:
    """List the fields to write. Nothing is changed until they are passed to `commit`.

    Only `latent_log` passes a `layer` of values. `counts_kept_in` names a layer to which the raw
    counts are being copied, because their matrix is about to be overwritten.
    """
    counts = fit.model.counts
    scaling = counts.matrix.scaling
    factor, log_base = (None, None) if counts_kept_in else (scaling.factor, scaling.log_base)
    record = FitRecord(
        options=replace(fit.model.options, method=fit.prior.method),
        layer=counts_kept_in or counts.origin.holder.layer,
        is_integer=counts.origin.is_integer,
        rescaled=factor is not None,
        log_base=log_base,
        n_cells=counts.depth.size,
        n_genes=counts.n_genes_in_depth,
        reads=scaling.amplification is not None,
        made_by_latent_log=layer is not None,
        depth_given=counts.depth_given,
    )
    prior = replace(
        fit.prior,
        read_profile=counts.read_profile,
        factors=None if fit.cell_factors is None else fit.prior.factors,
    )
    changes = fit_changes(
        fit.model.adata,
        key,
        record,
        prior,
        CellFields(counts.depth, factor, counts.spot_check, scaling.amplification),
        values=layer,
        sd=errors,
        reused=fit.from_prior,
        factors=fit.cell_factors,
    )
    return merged(changes, keep_values_readable(counts, key))
