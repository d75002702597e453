"""Make sure that our own values stay readable when a new fit replaces the one that wrote them.

The rule is that what it takes to read a matrix lasts as long as that matrix does.
"""

from collections.abc import Iterator
from itertools import chain

from anndata import AnnData

from .._input.source import Source, column, find_source, raw_source
from .._messages import RefusalError
from .._store.commit import Changes, merged
from .._store.earlier_fits import FitPlace, keep_fits, places_of_earlier_fits
from .._store.fit_record import fit_keys
from .advice.joined_values import keys_of_joined_values
from .counts import Counts
from .hints import Hints
from .kept import KeptCounts
from .recover.invert import can_invert
from .recover.written_values import possible_writers, wrote_values
from .verify.genes import by_written_values


def keep_values_readable(counts: Counts, key: str) -> Changes:
    """List the changes to make beside storing a fit of these counts under `key`."""
    adata: AnnData = counts.source.adata
    places = places_of_earlier_fits(adata, key)
    if wrote_values(adata, key):
        places.append(FitPlace(key, key))  # last, so that no fit is kept twice
    needed = set()
    if places:
        hints = Hints.read(counts.source, key, None, counts.matrix.n_jobs)
        for source in _matrices_that_may_be_ours(counts, key):
            if (place := _find_writer(source, places, counts, hints)) is not None:
                needed.add(place)
    return merged(keep_fits(adata, key, needed), _keep_sign_of_join(counts, key))


def _matrices_that_may_be_ours(counts: Counts, key: str) -> Iterator[Source]:
    """Give X, `.raw` and the layers, but for those whose contents are known without a look."""
    adata: AnnData = counts.source.adata
    origin = counts.origin
    # A fit's own layers are replaced with it, and other fits under their own keys are not affected.
    of_fits = {each + suffix for each in (key, *fit_keys(adata)) for suffix in ("", "_sd")}
    sources = [find_source(adata, name) for name in adata.layers if name and name not in of_fits]
    if adata.X is not None:
        sources.append(find_source(adata))
    if adata.raw is not None and adata.raw.X is not None:
        sources.append(raw_source(adata))

    not_ours = set()
    if origin.is_integer:  # fractional "counts" may be our values, taken at the user's word
        not_ours.add(origin.holder.name)
        if origin.reproduces and origin.written_by is None:
            not_ours.add(counts.source.name)
    return (source for source in sources if source.name not in not_ours)


def _find_writer(
    source: Source, places: list[FitPlace], counts: Counts, hints: Hints
) -> FitPlace | None:
    """Give the first of these fits whose values the matrix holds."""
    try:
        summary = hints.summarise(source)
    except RefusalError:  # a matrix of text, say
        return None
    kept = KeptCounts(source, hints)
    has_same_genes = counts.source.var_names.equals(source.var_names)  # type: ignore[union-attr]
    for place in places:
        for written in possible_writers(summary, [place]):
            if can_invert(summary, written, hints):
                return place
            # Values that were clipped or corrected can only be verified against their counts.
            for other in chain([counts.origin], kept.in_layers()) if has_same_genes else ():
                if by_written_values(summary, other, written, None, may_be_scaled=True):
                    return place
    return None


def _keep_sign_of_join(counts: Counts, key: str) -> Changes:
    """The prior checks are all that tells joined values in X from imputed ones, so copy them."""
    adata: AnnData = counts.source.adata
    source, copy = counts.source, f"{key}_joined_prior_check"
    if source.layer is None and not source.is_raw and counts.origin.reproduces:
        return {"obs": {copy: None}} if copy in adata.obs.columns else {}  # X holds no such values
    if key not in keys_of_joined_values(adata):
        return {}
    return {"obs": {copy: column(adata.obs, f"{key}_prior_check").to_numpy()}}
