"""`uns["lag"]`: the options of a fit, and where its counts are. docs/formats.md describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from anndata import AnnData

from .._input.covariates import Covariates
from .._model.fit.prior import DEFAULT_HYPERPRIOR, Method
from .corrections import SIZE_FACTOR
from .records import in_memory, read_covariates, require_known_format, store_covariates
from .value_options import ValueOptions

_OF_BATCHES = ("key", "names", "n_states")


@dataclass(frozen=True)
class FitOptions:
    value_options: ValueOptions = ValueOptions()  # noqa: RUF009 (it is frozen)
    #: None for a prior that was given by hand.
    method: Method | None = "marginal"
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR
    covariates: Covariates = ()


@dataclass(frozen=True)
class FitRecord:
    options: FitOptions
    #: Where the counts are: a layer, or None for X.
    layer: str | None
    is_integer: bool
    #: Whether the rows there are multiplied by a column of obs, after undoing this log.
    rescaled: bool
    log_base: float | None
    #: The cells that were fitted, and the genes that their depths were taken over; 0 if unknown.
    n_cells: int
    n_genes: int
    #: Whether the counts are reads, which are divided by a column of obs.
    reads: bool = False
    #: With factors: `FactorPrior.constants`, and the names of its columns.
    factors: dict[str, Any] | None = None
    #: Whether the user called `latent_log`. Any other fit is a cache.
    made_by_latent_log: bool = False
    depth_given: bool = False
    #: Of the cells and the prior, to tell whether either is still all that was fitted.
    checksum: str = ""
    #: With batches: `BatchEffects.constants`.
    batches: dict[str, Any] | None = None

    @property
    def corrects(self) -> bool:
        """Whether the values have some effect removed."""
        return bool(self.options.value_options.remove_covariates or self.batches)

    def to_dict(self) -> dict[str, Any]:
        options = self.options
        record = {
            "format_version": 3 if self.batches else 2 if self.reads or self.factors else 1,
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
        return {name: value for name, value in record.items() if value is not None}


def fit_keys(adata: AnnData) -> list[str]:
    return [
        key
        for key, record in adata.uns.items()
        if isinstance(record, Mapping) and "format_version" in record and "whole_counts" in record
    ]


def read_record(adata: AnnData, key: str) -> FitRecord | None:
    """Give None if there is none, or if a join has left only a part of it."""
    if key not in fit_keys(adata):
        return None
    record = in_memory(adata.uns[key])
    require_known_format(record["format_version"], f'adata.uns["{key}"]')
    by_import = SIZE_FACTOR in adata.obs.columns  # all that tells before release 0.3
    try:
        mean, sd = map(float, record["hyperprior"])
        shown, covariates = ValueOptions.from_dict(record), read_covariates(record)
        return FitRecord(
            FitOptions(shown, record.get("method"), (mean, sd), covariates),
            record.get("counts_layer"),
            bool(record["whole_counts"]),
            bool(record["rescaled"]),
            record.get("input_log_base"),
            int(record.get("n_cells", 0)),
            int(record.get("n_genes", 0)),
            bool(record.get("reads", False)),
            record.get("factors"),
            asked := bool(record.get("asked", key in adata.layers or not by_import)),
            bool(record.get("depth_given", asked)),
            str(record.get("checksum", "")),
            {name: record["batches"][name] for name in _OF_BATCHES}
            if "batches" in record
            else None,
        )
    except KeyError:
        return None
