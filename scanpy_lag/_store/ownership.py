"""Which keys of an object a fit wrote. Only those are replaced or deleted."""

from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from .._input.source import column
from .._messages import RefusalError
from .commit import Changes
from .fit_record import fit_keys, read_record
from .records import in_memory

#: An attribute of an AnnData, and a key in it.
Field = tuple[str, str]

_ALWAYS = ("layers/", "obs/_depth", "obs/_spot_check", "var/_mu", "var/_sigma2", "var/_converged")
_ALWAYS += ("var/_mu_bias", "var/_from_prior")  # type: ignore[assignment]
_FACTORS = ("obsm/_factors", "varm/_loadings", "varm/_factor_model")


class CollisionError(RefusalError):
    """A result would overwrite something that is not its own."""


def claim(adata: AnnData, key: str, fields: Changes) -> Changes:
    """List a fit's fields and delete those that an earlier one leaves over. `uns` notes which."""
    new = {(name, k): v for name, each in fields.items() for k, v in each.items() if v is not None}
    ours = _written(adata, key)
    for (name, field), value in new.items():
        if (name, field) in ours or not _has(adata, name, field):
            continue
        if name == "obs" and np.array_equal(column(adata.obs, field), value):
            continue
        msg = (
            f'adata.{name}["{field}"] is not from latent_log, and would be overwritten. Rename or '
            "delete it, or choose another key_added."
        )
        raise CollisionError(msg)
    if read_record(adata, key) is None:  # a join keeps obsm, and nothing tells whose it is
        ours = {each for each in ours if each[0] != "obsm"}
    new["uns", key]["written"] = ["/".join(each) for each in new]
    changes: Changes = {"layers": {}}
    for (name, field), value in (dict.fromkeys(e for e in ours if _has(adata, *e)) | new).items():
        changes.setdefault(name, {})[field] = value
    return changes


def require_free(adata: AnnData, fields: Iterable[Field]) -> None:
    """Refuse to store another result over a fit that the user asked for."""
    for key in fit_keys(adata):
        record = read_record(adata, key)
        if record and (record.made_by_latent_log or record.corrects):
            for name, field in _written(adata, key).intersection(fields):
                msg = (
                    f'adata.{name}["{field}"] belongs to the fit of latent_log, and would be '
                    "overwritten. Choose another key_added."
                )
                raise CollisionError(msg)


def _has(adata: AnnData, name: str, field: str) -> bool:
    holder = getattr(adata, name)
    return field in (holder.columns if name in ("obs", "var") else holder)


def _written(adata: AnnData, key: str) -> set[Field]:
    """Releases before 0.3 kept no list, and a join drops it. The fields then tell."""
    entry, record = adata.uns.get(key), read_record(adata, key)
    is_record = isinstance(entry, Mapping) and bool({"format_version", "whole_counts"} & {*entry})
    if record and "written" in entry:
        return {tuple(str(each).split("/", 1)) for each in in_memory(entry["written"])}  # type: ignore[misc]
    marked = _has(adata, "obs", f"{key}_spot_check") or _has(adata, "var", f"{key}_mu_bias")
    if not (is_record or marked or (_has(adata, "obs", f"{key}_depth") and key in adata.layers)):
        return set()
    optional = {
        ("layers/_sd", "var/_mu_se"): _has(adata, "var", f"{key}_mu_se"),
        ("obs/_factor",): record and record.rescaled,
        ("obs/_reads_per_molecule", "var/_read_profile"): record and record.reads,
        ("varm/_beta",): record and record.options.covariates,
        ("varm/_batch_effects", "varm/_batch_model"): record and record.batches,
        _FACTORS: record and record.factors,
    }
    paths = [*_ALWAYS, *(p for each, had in optional.items() if had or not record for p in each)]
    fields = {(name, key + suffix) for name, suffix in (path.split("/") for path in paths)}
    return fields | ({("uns", key)} if is_record else set())
