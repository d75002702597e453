"""Fill in the entries that the record of a fit lacks if an earlier release wrote it."""

from typing import Any

from anndata import AnnData


def upgraded_record(entry: dict[str, Any], key: str, adata: AnnData) -> dict[str, Any]:
    """Give `entry`, which stands under `key` in the object's `uns`, with all of today's entries."""
    # Releases before 0.3 did not note who made a fit. The import then left size factors and no
    # layer.
    made_by_import = "lag_size_factor" in adata.obs.columns and key not in adata.layers
    asked = bool(entry.get("asked", not made_by_import))
    unknown = {"n_cells": 0, "n_genes": 0, "checksum": ""}
    entry = {**unknown, "asked": asked, "depth_given": asked, **entry}
    if "written" not in entry:
        entry["written"] = _fields_by_their_names(entry, key, adata)
    if "log1p" in entry and "first_key" not in entry:  # this column goes where its fit goes
        entry["written"] = [*entry["written"], f"obs/{key}_log1p_divisor"]
    return entry


def _fields_by_their_names(entry: dict[str, Any], key: str, adata: AnnData) -> list[str]:
    """Releases before 0.3 kept no list of a fit's fields. These are the ones that they wrote."""
    fields = ["layers/{}", "uns/{}", "obs/{}_depth", "obs/{}_spot_check", "obs/{}_prior_check"]
    fields += ["var/{}_mu", "var/{}_sigma2", "var/{}_converged", "var/{}_mu_bias"]
    fields += ["var/{}_from_prior"]
    if f"{key}_mu_se" in adata.var.columns:
        fields += ["layers/{}_sd", "var/{}_mu_se"]
    with_entry = {
        "rescaled": ["obs/{}_factor"],
        "reads": ["obs/{}_reads_per_molecule", "var/{}_read_profile"],
        "covariates": ["varm/{}_beta"],
        "batches": ["varm/{}_batch_effects", "varm/{}_batch_model"],
        "factors": ["obsm/{}_factors", "varm/{}_loadings", "varm/{}_factor_model"],
    }
    for name, more_fields in with_entry.items():
        if entry.get(name):
            fields += more_fields
    return [field.format(key) for field in fields]
