"""The record of a fit in `uns["lag"]`: its options, and where its counts are.

To add an entry:

1. Add a field to `FitRecord`, write it in `to_dict`, and read it in `from_dict`.
2. Give it its value in `fields_of` (`_fit/fields.py`).
3. Supply it for the fits that are already stored, in `migrations/fit_records.py`.
4. Describe it in docs/formats.md.

A reader ignores entries that it does not know. If it would give a wrong result by ignoring yours,
raise the format version: see `FitRecord.format_version` and `records.LATEST_FORMAT`. An array with
a value for each cell or gene belongs in obs or var: see `fit_fields.py`.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from anndata import AnnData

from .._input.covariates import Covariates
from .._messages import MissingKeyError, listing
from .._model.fit.prior import DEFAULT_HYPERPRIOR, Method
from .migrations.fit_records import upgraded_record
from .records import in_memory, read_covariates, require_known_format, store_covariates
from .value_options import ValueOptions

DEFAULT_KEY = "lag"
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
    #: If a later fit has replaced this one: the key that it had until then (`earlier_fits.py`).
    first_key: str | None = None
    #: The entry of `uns` that it was read from. Its "written" lists the fit's fields.
    entry: Mapping[str, Any] = field(default_factory=dict)

    @property
    def corrects(self) -> bool:
        """Whether the effects of covariates or batches were removed from the values."""
        return bool(self.options.value_options.remove_covariates or self.batches)

    @property
    def format_version(self) -> int:
        """The oldest version that can hold this fit."""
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
            "covariates": store_covariates(options.covariates) or None,
            "beta_columns": [term for each in options.covariates for term in each.terms] or None,
        }
        return {name: value for name, value in stored.items() if value is not None}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Read the entries of `uns`. A KeyError says that a join has dropped some of them."""
        mean, sd = map(float, stored["hyperprior"])
        options = FitOptions(
            value_options=ValueOptions.from_dict(stored),
            method=stored.get("method"),
            hyperprior=(mean, sd),
            covariates=read_covariates(stored),
        )
        batches = None
        if "batches" in stored:
            batches = {name: stored["batches"][name] for name in ("key", "names", "n_states")}
        return cls(
            options=options,
            layer=stored.get("counts_layer"),
            is_integer=bool(stored["whole_counts"]),
            rescaled=bool(stored["rescaled"]),
            log_base=stored.get("input_log_base"),
            n_cells=int(stored["n_cells"]),
            n_genes=int(stored["n_genes"]),
            reads=bool(stored.get("reads", False)),
            factors=stored.get("factors"),
            made_by_latent_log=bool(stored["asked"]),
            depth_given=bool(stored["depth_given"]),
            checksum=str(stored["checksum"]),
            batches=batches,
            first_key=stored.get("first_key"),
            entry=stored,
        )


def read_records(adata: AnnData) -> dict[str, FitRecord]:
    """Read the records of all fits by key, but for any of which a join has left only a part."""
    records = {}
    for key, entry in (*adata.uns.items(), *adata.uns.get(EARLIER_FITS, {}).items()):
        if isinstance(entry, Mapping) and "format_version" in entry and "whole_counts" in entry:
            entry = in_memory(entry)
            require_known_format(entry["format_version"], f'adata.uns["{key}"]')
            if key in adata.uns or "first_key" in entry:
                with suppress(KeyError):
                    records[key] = FitRecord.from_dict(upgraded_record(entry, key, adata))
    return records


def require_record(records: Mapping[str, FitRecord], key: str) -> FitRecord:
    """Give the record of a fit, or refuse with a list of the keys that there are."""
    if key not in records:
        others = [other for other, record in records.items() if record.first_key is None]
        remedy = f"Name one of {listing(others)}." if others else "Run sl.pp.latent_log first."
        msg = f'adata.uns["{key}"] holds no latent-log result. {remedy}'
        raise MissingKeyError(msg)
    return records[key]
