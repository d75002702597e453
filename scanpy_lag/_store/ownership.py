"""Keep a fit and the user's own fields from overwriting each other.

A fit lists the fields that it wrote in `uns["lag"]["written"]`. The next fit under that key
replaces or deletes those fields, and no others.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._input.source import column
from .._messages import RefusalError
from .commit import Changes
from .fit_record import FitRecord, fit_keys, read_record
from .records import in_memory

#: An attribute of an AnnData and a key in it, such as `("obs", "lag_depth")`.
Field = tuple[str, str]


class CollisionError(RefusalError):
    """A result would overwrite something that is not its own."""


def claim(adata: AnnData, key: str, fields: Changes) -> Changes:
    """Give the changes that write `fields`, and delete all else of the last fit under `key`.

    A field whose value is None is not written. The list of the others is added to the fit's record.
    """
    new = {
        (attribute, name): value
        for attribute, entries in fields.items()
        for name, value in entries.items()
        if value is not None
    }
    old = fields_of_fit(adata, key)
    for field, value in new.items():
        if field not in old:
            _require_unused(adata, field, value)
    new["uns", key]["written"] = ["/".join(field) for field in new]

    changes = _deletions(adata, key, old)
    for (attribute, name), value in new.items():
        changes.setdefault(attribute, {})[name] = value
    return changes


def require_free(adata: AnnData, fields: Iterable[Field]) -> None:
    """Refuse to store another result over a fit, unless that fit is only a cache."""
    for key in fit_keys(adata):
        record = read_record(adata, key)
        if record is None or not (record.made_by_latent_log or record.corrects):
            continue
        taken = fields_of_fit(adata, key).intersection(fields)
        if taken:
            attribute, name = min(taken)
            msg = (
                f'adata.{attribute}["{name}"] belongs to the fit of latent_log, and would be '
                "overwritten. Choose another key_added."
            )
            raise CollisionError(msg)


def _require_unused(adata: AnnData, field: Field, value: object) -> None:
    """Refuse to overwrite a field of the user's. An equal column of obs loses nothing."""
    attribute, name = field
    if not field_exists(adata, field):
        return
    if attribute == "obs" and np.array_equal(column(adata.obs, name), np.asarray(value)):
        return
    msg = (
        f'adata.{attribute}["{name}"] is not from latent_log, and would be overwritten. Rename or '
        "delete it, or choose another key_added."
    )
    raise CollisionError(msg)


def _deletions(adata: AnnData, key: str, fields: set[Field]) -> Changes:
    """Give the changes that delete these fields of the fit under `key`."""
    # A join drops the record and keeps obsm. Nothing then tells whether an entry there is ours.
    spares_obsm = read_record(adata, key) is None
    changes: Changes = {"layers": {}}
    for attribute, name in fields:
        is_spared = spares_obsm and attribute == "obsm"
        if field_exists(adata, (attribute, name)) and not is_spared:
            changes.setdefault(attribute, {})[name] = None
    return changes


def field_exists(adata: AnnData, field: Field) -> bool:
    attribute, name = field
    holder = getattr(adata, attribute)
    return name in (holder.columns if attribute in ("obs", "var") else holder)


def written_fields(entry: Mapping[str, Any]) -> set[Field]:
    """Give the fields that a fit's entry in `uns` lists, as paths such as "obs/lag_depth"."""
    paths = (str(path).partition("/") for path in in_memory(entry["written"]))
    return {(attribute, name) for attribute, _, name in paths}


def fields_of_fit(adata: AnnData, key: str) -> set[Field]:
    """Give the fields that the last fit under `key` wrote, whether or not they still exist."""
    entry, record = adata.uns.get(key), read_record(adata, key)
    if record is not None and "written" in (entry or {}):
        return written_fields(entry)
    # Releases before 0.3 kept no list, and a join drops it. We then go by the fields' names.
    if isinstance(entry, Mapping) and ("format_version" in entry or "whole_counts" in entry):
        return _usual_fields(adata, key, record) | {("uns", key)}
    if _has_traces_of_fit(adata, key):
        return _usual_fields(adata, key, record)
    return set()


def _has_traces_of_fit(adata: AnnData, key: str) -> bool:
    """Tell whether there are fields that no one but a fit would have named so."""
    return (
        f"{key}_spot_check" in adata.obs.columns
        or f"{key}_mu_bias" in adata.var.columns
        or (f"{key}_depth" in adata.obs.columns and key in adata.layers)
    )


def _usual_fields(adata: AnnData, key: str, record: FitRecord | None) -> set[Field]:
    """Give the fields that a fit with this record writes. Without one, give all that it may."""
    suffixes = [("layers", ""), ("obs", "_depth"), ("obs", "_spot_check"), ("obs", "_prior_check")]
    suffixes += [("var", "_from_prior")]
    suffixes += [("var", "_mu"), ("var", "_sigma2"), ("var", "_converged"), ("var", "_mu_bias")]
    # Each of these is a condition, and the fields that a fit writes only under it.
    optional: list[tuple[object, list[Field]]] = [
        (f"{key}_mu_se" in adata.var.columns, [("layers", "_sd"), ("var", "_mu_se")]),
        (record and record.rescaled, [("obs", "_factor")]),
        (record and record.reads, [("obs", "_reads_per_molecule"), ("var", "_read_profile")]),
        (record and record.options.covariates, [("varm", "_beta")]),
        (record and record.batches, [("varm", "_batch_effects"), ("varm", "_batch_model")]),
        (
            record and record.factors,
            [("obsm", "_factors"), ("varm", "_loadings"), ("varm", "_factor_model")],
        ),
    ]
    for applies, more_suffixes in optional:
        if applies or record is None:
            suffixes += more_suffixes
    return {(attribute, key + suffix) for attribute, suffix in suffixes}
