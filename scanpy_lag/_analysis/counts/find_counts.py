"""Find the counts in an object that other steps have worked on, and the fit of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from ..._checks.messages import MissingKeyError, listing, warn
from ..._input.columns.covariates import learn_covariates
from ..._input.source import Source, column, find_source, genes_in_raw, raw_source, require_anndata
from ..._store.commit import Changes
from ..._store.formats.fit_fields import read_prior
from ..._store.formats.fit_record import FitOptions, FitRecord, fit_keys
from ..._store.named_prior import NamedPrior
from ..fitted.factors import FactorModel
from ..fitted.model import LatentModel
from .count_places import CountsSearch, Place
from .molecules import molecules_if_amplified


@dataclass(frozen=True)
class FoundCounts:
    model: LatentModel
    source: Source
    key: str
    #: Whether a step should store the fit, because the object has none or a stale one.
    is_new: bool

    @property
    def as_in_layer(self) -> LatentModel | FactorModel:
        """The model with its factors, if it has any. Only plots may use that."""
        given = self.model.given
        factors = self.source.adata.obsm.get(f"{self.key}_factors")  # type: ignore[union-attr]
        if given is None or given.factors is None or factors is None or self.is_new:
            return self.model
        return FactorModel(self.model, given.factors, np.asarray(factors))

    def new_fields(self) -> Changes:
        """List the fields of a fit that had to be made."""
        if not self.is_new:
            return {}
        if self.key in self.source.adata.layers:  # type: ignore[union-attr]
            warn(
                f'The counts have changed since adata.layers["{self.key}"] was computed, so it was '
                "removed. Run sl.pp.latent_log again to get it back."
            )
        return self.model.fields(self.key)


def find_counts(
    adata: AnnData,
    key: str = "lag",
    *,
    layer: str | None = None,
    use_raw: bool = False,
    n_jobs: int | None = None,
    guess: bool = True,
) -> FoundCounts:
    """Look where the fit under `key` says, then in X, `layers["counts"]` and `.raw`.

    With `use_raw`, the genes are those of `.raw`. Without `guess`, only values that are known to
    be counts will do.
    """
    require_anndata(adata)
    search = CountsSearch(adata, key, n_jobs)
    if search.record is None and key != "lag":
        read_prior(adata, key)  # raises, and names the keys that there are
    layer = None if layer == key else layer  # the latent logs are what the steps work on anyway
    place = search.first(_sources(adata, search, layer, use_raw=use_raw), guess=guess)
    if place is None:
        raise _no_counts(adata, key, search)
    recorded = search.record.layer if search.record else None
    if place.source.layer != recorded or place.source.is_raw:
        logging.info(f"Took the counts from {place.source.name}.")

    # A layer that the user names is of the stored fit only if the spot check says so.
    named = layer is not None and layer != recorded
    belongs = search.record is not None and bool(place.same or (place.same is None and not named))
    if belongs:
        checked = search.with_stored_depths(place)
    else:
        checked = molecules_if_amplified(place.source, search.with_raw_depths(place), key)
    if place.source.is_raw and not use_raw:
        checked = checked.select(genes_in_raw(adata))  # type: ignore[arg-type]
    genes = place.source.var_names if use_raw else adata.var_names

    record = search.record if belongs or not named else None
    prior = (
        _stored_prior(adata, key, record, same_counts=belongs) if record and not use_raw else None
    )
    if record and prior:
        own = _fitted_here(adata, key) and record.n_cells == adata.n_obs and bool(place.same)
        model = LatentModel(checked, record.options, adata, genes, prior, own)
    else:
        model = LatentModel(checked, _for_a_refit(adata, record), adata, genes)
    is_new = not (use_raw or (prior and belongs)) and _may_store(search, place, named)
    return FoundCounts(model, place.source, key, is_new)


def _for_a_refit(adata: AnnData, record: FitRecord | None) -> FitOptions:
    """Keep the options, but for covariates that these cells lack or all agree in."""
    if record is None:
        return FitOptions()
    names = [each.name for each in record.options.covariates if each.name in adata.obs.columns]
    names = [name for name in names if column(adata.obs, name).nunique() > 1]
    return replace(record.options, covariates=learn_covariates(adata, names))


def _sources(
    adata: AnnData, search: CountsSearch, layer: str | None, *, use_raw: bool
) -> list[Source]:
    if use_raw:
        if layer is not None or adata.raw is None:
            found = "adata.raw is empty" if layer is None else "so is layer"
            msg = f"use_raw is set, and {found}. Omit use_raw."
            raise ValueError(msg)
        return [raw_source(adata)]
    return list(_usual_sources(adata, search)) if layer is None else [find_source(adata, layer)]


def _usual_sources(adata: AnnData, search: CountsSearch) -> Iterator[Source]:
    for layer in dict.fromkeys((search.record.layer if search.record else None, None, "counts")):
        if adata.X is not None if layer is None else layer in adata.layers:
            yield find_source(adata, layer)
    if genes_in_raw(adata) is not None:
        yield raw_source(adata)


def _stored_prior(
    adata: AnnData, key: str, record: FitRecord, *, same_counts: bool
) -> NamedPrior | None:
    """Give the stored prior, unless it was fitted to other counts or to a part of these cells."""
    if _fitted_here(adata, key) and (not same_counts or 0 < record.n_cells < adata.n_obs):
        return None
    try:
        return read_prior(adata, key)
    except ValueError:
        return None


def _fitted_here(adata: AnnData, key: str) -> bool:
    return f"{key}_from_prior" not in adata.var.columns


def _may_store(search: CountsSearch, place: Place, named: bool) -> bool:
    """A step's own fit must not displace a layer that is still right, or other counts' fit."""
    adata, key = search.adata, search.key
    if key in adata.uns and key not in fit_keys(adata):
        return False
    if named:
        others = _usual_sources(adata, search)
        alone = place.source.layer == "counts" or search.first(list(others), guess=False) is None
        return search.record is None and alone and key not in adata.layers
    if place.same is False:
        logging.warning(f"The counts in {place.source.name} have changed, and are fitted anew.")
    return place.same is False or key not in adata.layers


def _no_counts(adata: AnnData, key: str, search: CountsSearch) -> ValueError:
    cause = search.first_refusal or "There is no X."
    if search.record is not None:
        cause = f'adata no longer holds the counts of adata.uns["{key}"]. {cause}'
    elif keys := fit_keys(adata):
        cause = f"{cause} There are fits under other keys. Name one of {listing(keys)} as lag_key."
    return MissingKeyError(
        f"{cause} To keep the counts at hand, set "
        'adata.layers["counts"] = adata.X.copy() before transforming X.'
    )
