"""Keep a fit and the user's own fields from overwriting each other.

A fit lists the fields that it wrote in `uns["lag"]["written"]`. The next fit under that key
replaces or deletes those fields, and no others.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from .._input.source import column
from .._messages import RefusalError
from .commit import Changes
from .fit_record import FitRecord

#: An attribute of an AnnData and a key in it, such as `("obs", "lag_depth")`.
Field = tuple[str, str]

#: All that a fit may write, by attribute. Each name is the fit's key followed by one of these.
_SUFFIXES = {
    "layers": ("", "_sd"),
    "obs": ("_depth", "_factor", "_spot_check", "_prior_check", "_reads_per_molecule"),
    "var": ("_mu", "_sigma2", "_converged", "_mu_bias", "_mu_se", "_from_prior", "_read_profile"),
    "obsm": ("_factors",),
    "varm": ("_beta", "_batch_effects", "_batch_model", "_loadings", "_factor_model"),
}


class CollisionError(RefusalError):
    """A result would overwrite something that is not its own."""


def claim(adata: AnnData, record: FitRecord | None, key: str, fields: Changes) -> Changes:
    """Give the changes that write `fields`, and delete all else of the last fit under `key`.

    `record` is that of the last fit. A field whose value is None is not written. The list of the
    others is added to the new fit's record.
    """
    new = {
        (attribute, name): value
        for attribute, entries in fields.items()
        for name, value in entries.items()
        if value is not None
    }
    old = _traces_of_fit(adata, key) if record is None else fields_of_fit(record)
    for field, value in new.items():
        if field not in old:
            _require_unused(adata, field, value)
    new["uns", key]["written"] = ["/".join(field) for field in new]

    # A join drops the record and keeps obsm. Nothing then tells whether an entry there is ours.
    changes: Changes = {"layers": {}}
    for attribute, name in old:
        if field_exists(adata, (attribute, name)) and (record is not None or attribute != "obsm"):
            changes.setdefault(attribute, {})[name] = None
    for (attribute, name), value in new.items():
        changes.setdefault(attribute, {})[name] = value
    return changes


def require_free(records: Mapping[str, FitRecord], fields: Iterable[Field]) -> None:
    """Refuse to store another result over a fit, unless that fit is only a cache."""
    fields = set(fields)
    for record in records.values():
        if record.first_key is not None or not (record.made_by_latent_log or record.corrects):
            continue
        taken = fields_of_fit(record) & fields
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


def field_exists(adata: AnnData, field: Field) -> bool:
    attribute, name = field
    holder = getattr(adata, attribute)
    return name in (holder.columns if attribute in ("obs", "var") else holder)


def fields_of_fit(record: FitRecord) -> set[Field]:
    """Give the fields that a fit wrote, whether or not they still exist."""
    paths = (str(path).partition("/") for path in record.entry["written"])
    return {(attribute, name) for attribute, _, name in paths}


def _traces_of_fit(adata: AnnData, key: str) -> set[Field]:
    """Give all that a fit may have written, if a join has left its fields but no record."""
    entry = adata.uns.get(key)
    has_part_of_record = isinstance(entry, Mapping) and (
        "format_version" in entry or "whole_counts" in entry
    )
    has_traces = (
        f"{key}_spot_check" in adata.obs.columns
        or f"{key}_mu_bias" in adata.var.columns
        or (f"{key}_depth" in adata.obs.columns and key in adata.layers)
    )
    if not (has_part_of_record or has_traces):
        return set()
    fields = {
        (attribute, key + suffix) for attribute in _SUFFIXES for suffix in _SUFFIXES[attribute]
    }
    return fields | {("uns", key)} if has_part_of_record else fields
