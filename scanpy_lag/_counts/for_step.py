"""Find the counts that a step such as PCA works on, from its `layer`, `use_raw` and `lag_key`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from scanpy import logging

from .._input.source import Source
from .._messages import MissingKeyError, RefusalError, listing, warn
from .._model.types import Ints
from .._store.fit_record import DEFAULT_KEY, require_record
from .._store.stored import Stored
from .counts import Counts
from .find import find_counts
from .objections import where_counts_are


def counts_for_step(
    stored: Stored,
    layer: str | None = None,
    *,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
) -> Counts:
    """Give the counts behind X, `layer` or `.raw`, with the key of the fit that goes with them."""
    find = partial(find_counts, n_jobs=n_jobs, genes=genes)
    user_chose_a_fit = stored.key != DEFAULT_KEY
    if user_chose_a_fit:
        require_record(stored.records, stored.key)
    elif layer in stored.fit_keys and layer in stored.layers:
        stored = replace(stored, key=layer)  # it is the layer of a fit with another `key_added`

    if layer == stored.key and not use_raw:
        return _behind_the_latent_layer(stored, find)
    if layer is None and not use_raw and (user_chose_a_fit or stored.x.matrix is None):
        return _of_the_stored_fit(stored, find)

    source = stored.source(layer, use_raw=use_raw)
    try:
        counts = find(stored, source)
    except RefusalError as error:
        raise _with_remedies(error, stored, source) from None
    if counts.written_by in stored.fit_keys and counts.written_by != stored.key:
        # The matrix holds the values of another fit, so the step follows that fit's options.
        return counts if user_chose_a_fit else find(replace(stored, key=counts.written_by), source)
    return counts


def _behind_the_latent_layer(stored: Stored, find: Callable[..., Counts]) -> Counts:
    """The user has named the layer of `latent_log`, so the counts should reproduce it."""
    if counts := _from_the_layer(stored, find):
        return counts
    counts = _of_the_stored_fit(stored, find)
    if stored.key not in stored.layers:
        return counts
    return replace(counts.behind("changed", counts.divisor), source=stored.source(stored.key))


def _of_the_stored_fit(stored: Stored, find: Callable[..., Counts]) -> Counts:
    """Read the counts where `latent_log` found them, which spares a pass over its dense layer."""
    layer = stored.record and stored.record.layer
    if not (layer and layer in stored.layers):
        layer = "counts" if stored.x.matrix is None and "counts" in stored.layers else None
    try:
        return find(stored, stored.source(layer))
    except RefusalError as error:
        if counts := _from_the_layer(stored, find):
            return counts
        raise _with_remedies(error, stored, stored.source(layer) if layer else stored.x) from None


def _from_the_layer(stored: Stored, find: Callable[..., Counts]) -> Counts | None:
    """Find the counts if the layer is what `latent_log` wrote, scaled since or not."""
    with suppress(RefusalError):
        counts = find(stored, stored.source(stored.key))
        return counts if counts.written_by == stored.key else None
    return None


def _with_remedies(error: RefusalError, stored: Stored, source: Source) -> RefusalError:
    """Add to the refusal of a matrix what the user could do about it."""
    cause, keys = f"{error}{where_counts_are(stored, source)}", stored.fit_keys
    if not source.is_x:
        return type(error)(cause)
    if stored.key in keys:
        cause = f'adata no longer holds the counts of adata.uns["{stored.key}"]. {cause}'
    elif keys:
        cause = f"{cause} There are fits under other keys. Name one of {listing(keys)} as lag_key."
    return MissingKeyError(
        f"{cause} To keep the counts at hand, set "
        'adata.layers["counts"] = adata.X.copy() before transforming X.'
    )


def require_unchanged(counts: Counts, stored: Stored, *, follows_corrections: bool) -> None:
    """Refuse a matrix that the user has corrected in a way that variable genes or PCA would lose.

    Only PCA `follows_corrections` that the import has noted. A fit that removes covariates or
    batches itself has taken the place of the user's correction.
    """
    source, holder = counts.source, counts.holder.source
    record = stored.records.get(counts.fit_key)
    is_lost = counts.kind == "changed" or (counts.removed.columns and not follows_corrections)
    if not is_lost or (record and record.corrects and source.is_x):
        return
    if record is None and source.layer == stored.key:  # a join has dropped the layer's prior
        return
    if "adata.raw" in holder.name:
        remedy = "start from adata.raw.to_adata()"
    else:
        remedy = "omit layer" if holder.layer is None else f'pass layer="{holder.layer}"'
    msg = (
        f"{source.name} has been corrected, imputed or replaced, and this step, which reads the "
        f"counts, would lose that. To work on the counts as they are, {remedy}. To correct them, "
        "give latent_log batch_key, or covariates and remove_covariates=True. To work on "
        f"{source.name} as it is, use scanpy's function."
    )
    raise RefusalError(msg)


def say_which_counts(counts: Counts, stored: Stored) -> None:
    """Tell the user if a step reads other counts than they may think."""
    source, holder = counts.source, counts.holder.source
    record = stored.records.get(counts.fit_key)
    if holder.name != source.name:
        logging.info(f"Took the counts from {holder.name}.")
    if not (source.is_x and counts.differ_from_stored_fit):
        return
    if record and record.made_by_latent_log and _is_fit_of_another_layer(counts, stored):
        warn(
            f"This step reads {source.name}, but latent_log fitted "
            f'adata.layers["{record.layer}"], which has other counts. To work on those, pass '
            f'layer="{record.layer}".'
        )
    elif counts.fit_key in stored.layers:
        warn(
            f'The counts have changed since adata.layers["{counts.fit_key}"] was computed. This '
            "step reads the new ones. Run sl.pp.latent_log again to renew the layer."
        )


def _is_fit_of_another_layer(counts: Counts, stored: Stored) -> bool:
    """Tell whether the stored fit read a layer that is still there, and is not that of `counts`."""
    record = stored.records.get(counts.fit_key)
    layer = None if record is None else record.layer
    return layer not in (None, counts.holder.source.layer) and layer in stored.layers
