"""From a fitted model to the fields that an AnnData stores. `_store/fit_fields.py` names them."""

from dataclasses import replace

from anndata import AnnData

from .._counts.keep_counts import note_other_kinds
from .._matrix.types import Matrix
from .._store.commit import Changes, merged
from .._store.earlier_fits import keep_fits
from .._store.fit_fields import CellFields, fit_changes
from .._store.fit_record import FitRecord
from .._store.ownership import claim
from .._store.stored import Stored
from .keep_readable import fits_still_needed
from .model import Model


def fields_of(
    adata: AnnData,
    stored: Stored,
    model: Model,
    *,
    layer: Matrix | None = None,
    errors: Matrix | None = None,
    counts_kept_in: str | None = None,
) -> Changes:
    """List the changes that put this fit in place of the one under `stored.key`, for `commit`.

    Only `latent_log` passes a `layer` of values. `counts_kept_in` names a layer to which the raw
    counts are being copied, because their matrix is about to be overwritten.
    """
    counts, key = model.counts, stored.key
    scaling = counts.matrix.scaling
    factor, log_base = (None, None) if counts_kept_in else (scaling.factor, scaling.log_base)
    record = FitRecord(
        options=replace(model.options, method=model.prior.method),
        layer=counts_kept_in or counts.holder.source.layer,
        is_integer=counts.is_integer,
        rescaled=factor is not None,
        log_base=log_base,
        n_cells=counts.depth.size,
        n_genes=counts.n_genes_in_depth,
        reads=scaling.amplification is not None,
        made_by_latent_log=layer is not None,
        depth_given=counts.depth_given,
    )
    prior = replace(
        model.prior,
        read_profile=counts.read_profile,
        factors=None if model.cell_factors is None else model.prior.factors,
    )
    cells = CellFields(
        depth=counts.depth,
        factor=factor,
        spot_check=counts.spot_checks(),
        reads_per_molecule=scaling.amplification,
        factors=model.cell_factors,
    )
    fields = fit_changes(
        key, record, prior, cells, values=layer, sd=errors, reused=model.from_prior
    )
    earlier_fits = keep_fits(adata, stored.records, key, fits_still_needed(counts, stored))
    changes = merged(claim(adata, stored.record, key, fields), earlier_fits)
    return merged(changes, note_other_kinds(counts, stored))
