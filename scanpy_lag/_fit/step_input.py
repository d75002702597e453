"""The model that a step works with: the counts behind its matrix, and a prior that fits them."""

from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts.counts import Counts
from .._counts.find import Origin, Request, origin_of
from .._counts.molecules import as_molecules, from_reads, is_amplified, stored_amplification
from .._input.covariates import learn_covariates
from .._input.source import Source, column, find_source, raw_source, require_anndata
from .._messages import MissingKeyError, RefusalError, listing, warn
from .._model.types import Ints
from .._store.commit import Changes
from .._store.fit_fields import checksum, read_prior
from .._store.fit_record import FitOptions, FitRecord, fit_keys, read_record
from .._store.named_prior import NamedPrior
from .._store.ownership import CollisionError
from .batches import with_batches, with_given_batches
from .factors import FactorModel
from .model import LatentModel

_LAYER_ROWS = 100  # on which a layer of latent logs is compared with its fit


@dataclass(frozen=True)
class StepInput:
    model: LatentModel
    origin: Origin
    key: str
    #: Whether a step should store the fit, because the object has none or a stale one.
    is_new: bool

    @property
    def as_in_layer(self) -> LatentModel | FactorModel:
        """The model with its factors, if it has any. Only plots may use that."""
        given = self.model.given
        factors = self.model.adata.obsm.get(f"{self.key}_factors")  # type: ignore[union-attr]
        if given is None or given.factors is None or factors is None or self.is_new:
            return self.model
        return FactorModel(self.model, given.factors, np.asarray(factors))

    def new_fields(self, kept_in: str | None = None) -> Changes:
        """List the fields of a fit that had to be made, unless their keys are the user's."""
        try:
            changes = self.model.fields(self.key, kept_in=kept_in) if self.is_new else {}
        except CollisionError:
            return {}
        if self.key in changes.get("layers", {}):
            warn(
                f'The counts have changed since adata.layers["{self.key}"] was computed, so it was '
                "removed. Run sl.pp.latent_log again to get it back."
            )
        return changes


def find_model(
    adata: AnnData,
    key: str = "lag",
    *,
    layer: str | None = None,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
    strict: bool = False,
    as_shown: bool = False,
    corrects: bool = False,
) -> StepInput:
    """Model X, `layer` or `.raw`. Most options are those of `Request`.

    `corrects` says that the step makes corrections of its own, which stand for any in the matrix.
    """
    require_anndata(adata)
    record = read_record(adata, key)
    if record is None and key != "lag":
        read_prior(adata, key)  # raises, and names the keys that there are
    of_fit = not use_raw and (layer == key or (layer is None and (key != "lag" or adata.X is None)))
    name = layer
    if of_fit:  # the step is about the latent logs, and so about the matrix that they are of
        places = (record and record.layer, "counts" if adata.X is None else None)
        name = next((each for each in places if each and each in adata.layers), None)
    request = Request(
        key, n_jobs, genes=genes, strict=strict and not of_fit, as_shown=as_shown and not of_fit
    )
    try:
        origin = origin_of(_source(adata, name, use_raw=use_raw), request)
    except RefusalError as error:
        if strict or use_raw or name is not None:
            raise
        raise _no_counts(adata, key, error) from None
    found = model_of(origin, key, strict=request.strict or request.as_shown)
    if layer == key and not _is_layer_of(found, genes):
        cause = f'adata.layers["{key}"] is not what latent_log wrote for these counts'
        if strict:
            raise RefusalError(cause)
        if key in adata.layers:
            warn(f"{cause}. This step ignores it, and reads {origin.reading.place.source.name}.")
    elif not (strict or of_fit or corrects):
        _warn_of_what_is_ignored(found, record)
    return found


def model_of(origin: Origin, key: str, *, strict: bool) -> StepInput:
    """Take the stored prior if it is of just these cells, or if the user asked for it."""
    source, cells = origin.source, origin.cells
    adata: AnnData = source.adata
    record, same_genes = read_record(adata, key), adata.var_names.equals(source.var_names)
    stored = _stored_prior(adata, key) if same_genes else None
    own = reuse = same_fit = False
    if record and cells:
        same_fit = np.allclose(cells.library_size, origin.checked.depth, rtol=1e-5, atol=0)
        own = bool(same_fit and stored and record.checksum == checksum(cells, stored))
        # The values of `latent_log` stay right in a subset, and our steps keep to them.
        in_subset = same_fit and not 0 < record.n_cells < adata.n_obs
        reuse = own or (record.made_by_latent_log and in_subset and not strict)
    was_given = f"{key}_from_prior" in adata.var.columns
    if cells and record and (own or record.made_by_latent_log):
        checked = as_molecules(origin.checked, cells.reads_per_molecule)
    else:
        checked = _molecules_if_amplified(origin)
    batch_key = record.batches["key"] if record and record.batches else None
    if record and stored and (reuse or was_given):
        own = own and not was_given
        model = LatentModel(checked, record.options, adata, source.var_names, stored, own)
        model = with_given_batches(model)
    else:
        model = LatentModel(checked, _for_a_refit(adata, record), adata, source.var_names)
        if batch_key is not None and batch_key in adata.obs.columns:
            model = with_batches(model, batch_key)

    place = origin.checked.layer
    elsewhere = record and record.layer not in (None, place) and record.layer in adata.layers
    precious = record.made_by_latent_log if record else key in adata.layers
    replaced = origin.is_fitted is False and not elsewhere
    if source.layer is not None or source.is_raw:
        may_store = same_genes and record is None and not precious
    else:
        may_store = replaced or not precious
    return StepInput(model, origin, key, may_store and not (own or (same_fit and was_given)))


def _source(adata: AnnData, layer: str | None, *, use_raw: bool) -> Source:
    if not use_raw:
        return find_source(adata, layer)
    if layer is not None or adata.raw is None:
        found = "adata.raw is empty" if layer is None else "so is layer"
        msg = f"use_raw is set, and {found}. Omit use_raw."
        raise RefusalError(msg)
    return raw_source(adata)


def _stored_prior(adata: AnnData, key: str) -> NamedPrior | None:
    try:
        return read_prior(adata, key)
    except RefusalError:
        return None


def _molecules_if_amplified(origin: Origin) -> Counts:
    if stored_amplification(origin) is None:
        if not is_amplified(origin):
            return origin.checked
        logging.warning(
            f"{origin.source.name} looks amplified, as reads without UMIs are; modelling "
            'molecules, as with values="reads".'
        )
    return from_reads(origin)


def _for_a_refit(adata: AnnData, record: FitRecord | None) -> FitOptions:
    """Keep the options, but for covariates that these cells lack or all agree in."""
    if record is None:
        return FitOptions()
    names = [each.name for each in record.options.covariates if each.name in adata.obs.columns]
    names = [name for name in names if column(adata.obs, name).nunique() > 1]
    return replace(record.options, covariates=learn_covariates(adata, names))


def _is_layer_of(found: StepInput, genes: Ints | None) -> bool:
    adata: AnnData = found.model.adata
    if found.key not in adata.layers or found.model.given is None:
        return False
    genes = np.arange(adata.n_vars) if genes is None else genes
    sample, rows = found.as_in_layer.select(genes).sample(_LAYER_ROWS)
    values = adata.layers[found.key][rows][:, genes]
    return values.dtype.kind == "f" and np.allclose(np.asarray(values), sample.values(), atol=2e-3)


def _warn_of_what_is_ignored(found: StepInput, record: FitRecord | None) -> None:
    origin, reading = found.origin, found.origin.reading
    matrix, place = origin.source.name, reading.place.source
    if (any(reading.removed) or not reading.reproduces) and not (record and record.corrects):
        start = f'adata, layer="{place.layer}"' if place.layer else "adata.raw.to_adata()"
        warn(
            f"{matrix} has been corrected, imputed or replaced, and this step ignores that: it "
            f"reads the counts in {place.name}. To remove a covariate, first run "
            f"sl.pp.latent_log({start}, covariates=[...], remove_covariates=True); for batches, "
            f"pass batch_key. To work on {matrix} as it is, use scanpy's function."
        )
    elif origin.is_fitted is False and record and record.made_by_latent_log and not found.is_new:
        if origin.source.layer is None and not origin.source.is_raw:
            warn(
                f'This step reads {matrix}, but latent_log fitted adata.layers["{record.layer}"], '
                f'which has other counts. To work on those, pass layer="{record.layer}".'
            )
    elif place.name != matrix:
        logging.info(f"Took the counts from {place.name}.")


def _no_counts(adata: AnnData, key: str, error: RefusalError) -> RefusalError:
    cause, keys = str(error), fit_keys(adata)
    if key in keys:
        cause = f'adata no longer holds the counts of adata.uns["{key}"]. {cause}'
    elif keys:
        cause = f"{cause} There are fits under other keys. Name one of {listing(keys)} as lag_key."
    return MissingKeyError(
        f"{cause} To keep the counts at hand, set "
        'adata.layers["counts"] = adata.X.copy() before transforming X.'
    )
