"""The fields that hold a result in an AnnData. docs/formats.md describes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._checks.messages import MissingKeyError, listing
from .._input.columns.covariates import Covariate, Covariates, term_scales
from .._input.source import column
from .._matrix.blocks import Matrix
from .._model.parameters import Parameters
from .._model.types import Floats, Mask
from .commit import Changes
from .named_prior import NamedPrior
from .records import in_memory
from .value_options import ValueOptions

FORMAT_VERSION = 1


@dataclass(frozen=True)
class StoredFit:
    """What later steps need to know of a call to `latent_log` or `log1p`."""

    prior: NamedPrior
    view: ValueOptions
    hyperprior: tuple[float, float]
    depth: Floats
    #: Where the counts are: a layer, or None for X.
    layer: str | None
    whole: bool
    factor: Floats | None

    @property
    def offset(self) -> Floats:
        return self.depth / self.view.target_sum


def to_changes(
    adata: AnnData,
    key: str,
    result: StoredFit,
    *,
    values: Matrix = None,
    sd: Matrix = None,
    reused: Mask | None = None,
) -> Changes:
    """List the fields to write, and to delete those of an earlier call that no longer apply."""
    prior, covariates = result.prior.parameters, result.prior.covariates
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "method": result.prior.method,
        **result.view.to_dict(),
        "hyperprior": list(result.hyperprior),
        "counts_layer": result.layer,
        "whole_counts": result.whole,
        "rescaled": result.factor is not None,
        "covariates": store_covariates(covariates) or None,
        "beta_columns": [term for each in covariates for term in each.terms] or None,
    }
    changes: Changes = {
        "layers": {key: values, f"{key}_sd": sd},
        "obs": {f"{key}_depth": result.depth, f"{key}_factor": result.factor},
        "var": {
            f"{key}_mu": prior.mu,
            f"{key}_sigma2": prior.sigma2,
            f"{key}_converged": prior.converged,
            f"{key}_mu_bias": prior.mu_bias,
            f"{key}_mu_se": None if sd is None else prior.mu_se,
            f"{key}_from_prior": reused,
        },
        "varm": {f"{key}_beta": prior.beta / term_scales(covariates) if covariates else None},
        "uns": {key: {name: value for name, value in record.items() if value is not None}},
    }
    if key in fit_keys(adata):
        return changes
    # Nothing under these names is ours, so nothing is deleted.
    return {
        name: {field: value for field, value in entries.items() if value is not None}
        for name, entries in changes.items()
    }


def fit_keys(adata: AnnData) -> list[str]:
    return [
        key
        for key, record in adata.uns.items()
        if isinstance(record, Mapping) and "format_version" in record and "whole_counts" in record
    ]


def read_fit(adata: AnnData, key: str) -> StoredFit:
    """Read a result for the cells and genes that `adata` has now."""
    if key not in (keys := fit_keys(adata)):
        remedy = (
            f"Name one of {listing(keys)}."
            if keys
            else "Run sl.pp.latent_log or sl.pp.log1p first."
        )
        msg = f'adata.uns["{key}"] holds no latent-log result. {remedy}'
        raise MissingKeyError(msg)
    record = in_memory(adata.uns[key])
    require_known_format(record["format_version"], f'adata.uns["{key}"]')

    def field(name: str, suffix: str) -> np.ndarray:
        holder, full = getattr(adata, name), f"{key}_{suffix}"
        if full not in getattr(holder, "columns", holder):
            msg = f'adata.{name}["{full}"] is missing. Run sl.pp.latent_log again.'
            raise MissingKeyError(msg)
        values = np.array(holder[full] if name == "varm" else column(holder, full), float)
        if suffix != "mu_se" and not np.isfinite(values).all():
            msg = (
                f'adata.{name}["{full}"] has missing values, as after an outer join. Run '
                "sl.pp.latent_log again."
            )
            raise ValueError(msg)
        return values

    covariates = read_covariates(record)
    has_se = f"{key}_mu_se" in adata.var.columns
    parameters = Parameters(
        mu=field("var", "mu"),
        sigma2=field("var", "sigma2"),
        converged=field("var", "converged") > 0,
        mu_bias=field("var", "mu_bias"),
        mu_se=field("var", "mu_se") if has_se else np.full(adata.n_vars, np.nan),
        beta=field("varm", "beta") * term_scales(covariates)
        if covariates
        else np.zeros((adata.n_vars, 0)),
    )
    view = ValueOptions.from_dict(record)
    return StoredFit(
        prior=NamedPrior(
            parameters, adata.var_names.copy(), view.target_sum, record.get("method"), covariates
        ),
        view=view,
        hyperprior=(float(record["hyperprior"][0]), float(record["hyperprior"][1])),
        depth=field("obs", "depth"),
        layer=record.get("counts_layer"),
        whole=bool(record["whole_counts"]),
        factor=field("obs", "factor") if record["rescaled"] else None,
    )


def store_covariates(covariates: Covariates) -> dict[str, Any]:
    """Names and levels may contain "/", so they are values and never keys."""
    return {str(k): each.to_dict() for k, each in enumerate(covariates)}


def read_covariates(record: Mapping[str, Any]) -> Covariates:
    stored = record.get("covariates", {})
    return tuple(Covariate.from_dict(stored[str(k)]) for k in range(len(stored)))


def require_known_format(version: float, where: str) -> None:
    if version != FORMAT_VERSION:
        msg = (
            f"{where} has format version {version:g}, and this scanpy_lag reads version "
            f"{FORMAT_VERSION}. Upgrade scanpy_lag."
        )
        raise ValueError(msg)
