"""The record of a fit in `uns["lag"]`: its options, and where its counts are.

To add an entry:

1. Add a field to `FitRecord`, with a default that is right for fits from earlier releases.
2. Write it in `FitRecord.to_dict`, and read it with `stored.get` in `FitRecord.from_dict`.
3. Describe it in docs/formats.md.

Earlier releases ignore entries that they do not know. If one would give a wrong result by ignoring
yours, it needs a new format version: see `FitRecord.format_version` and `records.LATEST_FORMAT`.
An array with a value for each cell or gene belongs in obs or var: see `fit_fields.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from anndata import AnnData

from .._input.covariates import Covariates
from .._model.fit.prior import DEFAULT_HYPERPRIOR, Method
from .corrections import SIZE_FACTOR
from .log1p_record import Log1pRecord
from .records import in_memory, read_covariates, require_known_format, store_covariates
from .value_options import ValueOptions

#: The entry of uns with the records of fits that later ones replaced: see `earlier_fits.py`.
EARLIER_FITS = "lag_earlier_fits"


@dataclass(frozen=True)
class FitOptions:
    """The user's choices that define a fit and its values."""

    value_options: ValueOptions = ValueOptions()  # noqa: RUF009 (it is frozen)
    #: None for a prior that the user built from numbers.
    method: Method | None = "marginal"
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR
    covariates: Covariates = ()


@dataclass(frozen=True)
class FitRecord:
    """All that is stored of a fit apart from its arrays."""

    options: FitOptions
    #: The layer that holds the counts, or None for X.
    layer: str | None
    #: Whether the counts are whole numbers.
    is_integer: bool
    #: Whether the rows of that matrix must be multiplied by `obs["lag_factor"]` to give the counts.
    rescaled: bool
    #: The base of a log1p that must be undone before that, if there is one.
    log_base: float | None
    #: The number of cells that were fitted, or 0 if that is unknown.
    n_cells: int
    #: The number of genes that the depths were summed over, or 0 if that is unknown.
    n_genes: int
    #: Whether the counts are reads, which were divided by `obs["lag_reads_per_molecule"]`.
    reads: bool = False
    #: With factors: `FactorPrior.constants`, and the names of its columns.
    factors: dict[str, Any] | None = None
    #: Whether the user called `latent_log`. A fit that a later step made for itself is a cache.
    made_by_latent_log: bool = False
    #: Whether the depths came from the user's `depth_key`.
    depth_given: bool = False
    #: It tells whether cells or genes were dropped or added since (see `fit_fields.checksum`).
    checksum: str = ""
    #: With batches: `BatchEffects.constants`.
    batches: dict[str, Any] | None = None
    #: If `sl.pp.log1p` made the fit: what it wrote.
    log1p: Log1pRecord | None = None

    @property
    def corrects(self) -> bool:
        """Whether the effects of covariates or batches were removed from the values."""
        return bool(self.options.value_options.remove_covariates or self.batches)

    @property
    def format_version(self) -> int:
        """The oldest version that can hold this fit, so that most releases can read it."""
        if self.batches:
            return 3
        if self.reads or self.factors:
            return 2
        return 1

    def to_dict(self) -> dict[str, Any]:
        """Give the entries of `uns`. Those that do not apply are left out."""
        options = self.options
        stored = {
            "format_version": self.format_version,
            "method": options.method,
            **options.value_options.to_dict(),
            "hyperprior": list(options.hyperprior),
            "counts_layer": self.layer,
            "whole_counts": self.is_integer,
            "rescaled": self.rescaled,
            "input_log_base": self.log_base,
            "reads": self.reads or None,
            "factors": self.factors,
            "batches": self.batches,
            "n_cells": self.n_cells,
            "n_genes": self.n_genes,
            "asked": self.made_by_latent_log,
            "depth_given": self.depth_given,
            "checksum": self.checksum,
            "log1p": None if self.log1p is None else self.log1p.to_dict(),
            "covariates": store_covariates(options.covariates) or None,
            "beta_columns": [term for each in options.covariates for term in each.terms] or None,
        }
        return {name: value for name, value in stored.items() if value is not None}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], *, made_by_latent_log: bool) -> Self:
        """Read the entries of `uns`. A KeyError says that one which all releases wrote is absent.

        `made_by_latent_log` is used only if the record does not say who made it.
        """
        mean, sd = map(float, stored["hyperprior"])
        options = FitOptions(
            value_options=ValueOptions.from_dict(stored),
            method=stored.get("method"),
            hyperprior=(mean, sd),
            covariates=read_covariates(stored),
        )
        made_by_latent_log = bool(stored.get("asked", made_by_latent_log))
        batches = None
        if "batches" in stored:
            batches = {name: stored["batches"][name] for name in ("key", "names", "n_states")}
        return cls(
            options=options,
            layer=stored.get("counts_layer"),
            is_integer=bool(stored["whole_counts"]),
            rescaled=bool(stored["rescaled"]),
            log_base=stored.get("input_log_base"),
            n_cells=int(stored.get("n_cells", 0)),
            n_genes=int(stored.get("n_genes", 0)),
            reads=bool(stored.get("reads", False)),
            factors=stored.get("factors"),
            made_by_latent_log=made_by_latent_log,
            depth_given=bool(stored.get("depth_given", made_by_latent_log)),
            checksum=str(stored.get("checksum", "")),
            batches=batches,
            log1p=Log1pRecord.from_dict(stored.get("log1p", {})),
        )


def fit_keys(adata: AnnData) -> list[str]:
    """List the keys of `uns` that hold the record of a fit."""
    return [
        key
        for key, entry in adata.uns.items()
        if isinstance(entry, Mapping) and "format_version" in entry and "whole_counts" in entry
    ]


def earlier_records(adata: AnnData) -> dict[str, Any]:
    """Give the stored records of earlier fits by name, but for any that a join has damaged."""
    entries = adata.uns.get(EARLIER_FITS, {})
    required = {"format_version", "first_key", "written"}
    return {name: in_memory(entry) for name, entry in entries.items() if required <= set(entry)}


def read_record(adata: AnnData, key: str) -> FitRecord | None:
    """Read the record of a fit. Give None if there is none, or if a join has left only a part."""
    entry = adata.uns[key] if key in fit_keys(adata) else earlier_records(adata).get(key)
    if entry is None:
        return None
    stored = in_memory(entry)
    require_known_format(stored["format_version"], f'adata.uns["{key}"]')
    # Releases before 0.3 did not note who made a fit. `scanpy_lag.scanpy` then left size factors
    # and no layer.
    made_by_import = SIZE_FACTOR in adata.obs.columns and key not in adata.layers
    try:
        return FitRecord.from_dict(stored, made_by_latent_log=not made_by_import)
    except KeyError:
        return None
