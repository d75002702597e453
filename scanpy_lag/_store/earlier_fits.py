"""Keep a fit that is being replaced, because some matrix still holds the values that it wrote.

Our values can be turned back into counts only with their fit. So a new fit under "lag" first copies
the old one's fields to a name of their own, as in `obs["lag_earlier1_depth"]`, and its record to
`uns["lag_earlier_fits"]["lag_earlier1"]`. The readers of a fit take that name as their key.

`.raw` has a var and a varm of its own, which we never change. The earlier prior stands there, and
in what `raw.to_adata()` gives, under the fit's first key.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import count
from typing import Any

from anndata import AnnData

from .._input.source import column
from .commit import Changes
from .fit_record import EARLIER_FITS, FitRecord
from .ownership import Field, field_exists, fields_of_fit

#: Where to read a fit: the key of its record and its cells' fields, and that of its genes' fields.
FitPlace = tuple[str, str]

_OF_CELLS, _OF_GENES = ("obs", "obsm"), ("var", "varm")


def places_of(records: Mapping[str, FitRecord]) -> list[FitPlace]:
    """List where to try reading these fits. The genes of an earlier one may be under either key."""
    return [
        (key, prior_key)
        for key, record in records.items()
        for prior_key in dict.fromkeys((key, record.first_key or key))
    ]


def keep_fits(
    adata: AnnData, records: Mapping[str, FitRecord], key: str, needed: Collection[FitPlace]
) -> Changes:
    """List the changes that spare the `needed` fits when a new one is stored under `key`.

    Earlier fits of that key that are no longer needed are deleted.
    """
    earlier = {name: record.entry for name, record in records.items() if record.first_key}
    entries, needed_names = dict(earlier), {name for name, _ in needed}
    fields: dict[Field, Any] = {}
    for name in (name for name in earlier if records[name].first_key == key):
        own_fields = sorted(fields_of_fit(records[name]))
        if name not in needed_names:
            fields |= {field: None for field in own_fields if field_exists(adata, field)}
            del entries[name]
        elif (name, key) in needed:
            fields |= _missing_prior(adata, own_fields, name, key)
    if key in needed_names:
        name = _unused_name(adata, key)
        copies = _copies_of_fit(adata, records[key], key, name)
        fields |= copies
        written = sorted("/".join(field) for field in copies)
        entries[name] = {**records[key].entry, "first_key": key, "written": written}

    changes: Changes = {}
    for (attribute, field_name), value in fields.items():
        changes.setdefault(attribute, {})[field_name] = value
    if entries.keys() != earlier.keys():
        changes["uns"] = {EARLIER_FITS: entries or None}
    return changes


def _copies_of_fit(adata: AnnData, record: FitRecord, key: str, name: str) -> dict[Field, Any]:
    """Give the fields of the fit under `key`, renamed for `name`."""
    fields = fields_of_fit(record)
    fields.discard(("obs", f"{key}_prior_check"))  # which reading the values does not need
    return {
        (attribute, name + field_name.removeprefix(key)): _read(adata, (attribute, field_name))
        for attribute, field_name in sorted(fields)
        if attribute in (*_OF_CELLS, *_OF_GENES) and field_exists(adata, (attribute, field_name))
    }


def _missing_prior(
    adata: AnnData, fields: Iterable[Field], name: str, key: str
) -> dict[Field, Any]:
    """Copy the genes' fields of the earlier fit `name`, if `raw.to_adata()` left them at `key`."""
    copies = {}
    for attribute, field_name in fields:
        at_key = (attribute, key + field_name.removeprefix(name))
        is_missing = attribute in _OF_GENES and not field_exists(adata, (attribute, field_name))
        if is_missing and field_exists(adata, at_key):
            copies[attribute, field_name] = _read(adata, at_key)
    return copies


def _read(adata: AnnData, field: Field) -> Any:  # noqa: ANN401
    attribute, name = field
    holder = getattr(adata, attribute)
    return column(holder, name).to_numpy() if attribute in ("obs", "var") else holder[name].copy()


def _unused_name(adata: AnnData, key: str) -> str:
    """Find a name with which no field begins, so that nothing is overwritten."""
    taken = [*adata.uns.get(EARLIER_FITS, {}), *adata.uns, *adata.obs.columns, *adata.var.columns]
    taken += [*adata.obsm, *adata.varm]
    names = (f"{key}_earlier{number}" for number in count(1))
    return next(name for name in names if not any(str(each).startswith(name) for each in taken))
