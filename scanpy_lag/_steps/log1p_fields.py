"""What `sl.pp.log1p` stores beside its values: the counts that it overwrites, and the prior."""

import numpy as np
from anndata import AnnData

from .._counts import policies
from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts, row_checksums
from .._fit.fields import fields_of
from .._fit.fit import Fit
from .._input.source import find_source
from .._messages import RefusalError, warn
from .._model.types import Floats
from .._store.backed import layers_in_file
from .._store.commit import Changes
from .._store.fit_fields import read_prior
from .._store.fit_record import read_record
from .._store.log1p_record import Log1pRecord, divisor_column


def log1p_fields(fit: Fit, record: Log1pRecord, divisor: Floats, *, in_file: bool) -> Changes:
    """List the fields of the prior, and a layer for the counts unless one has them already."""
    counts = fit.model.counts
    adata: AnnData = counts.source.adata
    key, preferred = "lag", "counts"
    if (layer := counts.source.layer) is not None and _x_has_other_counts(adata, counts):
        key, preferred = f"lag_{layer}", f"{layer}_counts"
    kept = keep_counts(counts, preferred, layers_in_file(adata) if in_file else None)
    changes = fields_of(fit, key, counts_kept_in=kept.name, log1p=record)

    would_remove_latent_logs = key in changes["layers"]
    if would_remove_latent_logs and _has_same_prior(adata, key, fit):
        changes = _without_deletions(changes, key)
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


def _without_deletions(changes: Changes, key: str) -> Changes:
    """Let the layer of `latent_log` and its error bars stay, as parts of the new fit."""
    kept: Changes = {attribute: {} for attribute in changes}
    spared = []
    for attribute, entries in changes.items():
        for name, value in entries.items():
            if value is None:
                spared.append(f"{attribute}/{name}")
            else:
                kept[attribute][name] = value
    record = kept["uns"][key]
    record |= {"asked": True, "written": [*record["written"], *spared]}
    return kept
