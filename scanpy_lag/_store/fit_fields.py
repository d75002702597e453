"""The fields that hold a fit in an AnnData. docs/formats.md describes them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input.covariates import term_scales
from .._input.source import column
from .._matrix.types import Matrix
from .._messages import MissingKeyError, RefusalError, listing
from .._model.parameters import Parameters
from .._model.types import Floats, Ints, Mask
from .batch_effects import BatchEffects
from .commit import Changes
from .factor_prior import from_columns
from .fit_record import FitRecord, fit_keys, read_record
from .named_prior import NamedPrior
from .ownership import claim

#: The columns of obs that hold the fields of `CellFields` are named by the key and these.
_SUFFIXES = ("depth", "factor", "spot_check", "reads_per_molecule")


class CellFields(NamedTuple):
    """The columns of obs, each named by its key and this suffix."""

    depth: Floats
    #: What turns each row of the input into counts.
    factor: Floats | None = None
    fingerprint: Ints | None = None
    reads_per_molecule: Floats | None = None

    @property
    def library_size(self) -> Floats:
        """The depths in the unit of the counts as they were sequenced."""
        return (
            self.depth if self.reads_per_molecule is None else self.depth * self.reads_per_molecule
        )


def fit_changes(
    adata: AnnData,
    key: str,
    record: FitRecord,
    prior: NamedPrior,
    cells: CellFields,
    *,
    values: Matrix = None,
    sd: Matrix = None,
    reused: Mask | None = None,
    factors: Floats | None = None,
) -> Changes:
    """List the fields to write, and to delete those of an earlier fit that no longer apply."""
    fitted, covariates = prior.layer_parameters, prior.covariates
    record = replace(record, checksum=checksum(cells, prior))
    batches, loadings, table = prior.batches, None, None
    record = replace(record, batches=batches.constants() if batches else None)
    if prior.factors is not None:
        columns, loadings = prior.factors.columns(prior.parameters), prior.factors.fitted.loadings
        table = np.column_stack(list(columns.values()))
        record = replace(record, factors={**prior.factors.constants(), "columns": list(columns)})
    changes: Changes = {
        "layers": {key: values, f"{key}_sd": sd},
        "obs": {f"{key}_{suffix}": each for suffix, each in zip(_SUFFIXES, cells, strict=True)},
        "var": {
            f"{key}_mu": fitted.mu,
            f"{key}_sigma2": fitted.sigma2,
            f"{key}_converged": fitted.converged,
            f"{key}_mu_bias": fitted.mu_bias,
            f"{key}_mu_se": None if sd is None else fitted.mu_se,
            f"{key}_from_prior": reused,
            f"{key}_read_profile": prior.read_profile,
        },
        "obsm": {f"{key}_factors": factors},
        "varm": {
            f"{key}_beta": fitted.beta / term_scales(covariates) if covariates else None,
            f"{key}_loadings": loadings,
            f"{key}_factor_model": table,
            f"{key}_batch_effects": batches and batches.effects,
            f"{key}_batch_model": batches and batches.model,
        },
        "uns": {key: record.to_dict()},
    }
    return claim(adata, key, changes)


def checksum(cells: CellFields, prior: NamedPrior) -> str:
    """Sum up which cells were fitted and what came of it, in any order of cells and genes."""
    entries = np.zeros(1, np.uint64) if cells.fingerprint is None else cells.fingerprint
    parts = entries, cells.depth, prior.layer_parameters.mu
    return "-".join(f"{int(np.ascontiguousarray(p).view(np.uint64).sum()):x}" for p in parts)


def read_cell_fields(adata: AnnData, key: str) -> CellFields | None:
    """Give None unless every cell has a depth. Any other column with gaps counts as absent."""
    found = {name: _numbers(adata.obs, f"{key}_{name}") for name in _SUFFIXES}
    entries = found.pop("spot_check")
    if (amplification := found["reads_per_molecule"]) is not None:  # UMIs joined to reads
        found["reads_per_molecule"] = np.nan_to_num(amplification, nan=1.0)
    whole = {name: each for name, each in found.items() if _is_complete(each)}
    if "depth" not in whole:
        return None
    entries = None if entries is None else np.nan_to_num(entries).astype(np.int64)
    return CellFields(**whole, fingerprint=entries)  # type: ignore[arg-type]


def read_prior(adata: AnnData, key: str) -> NamedPrior:
    """Read the prior of the genes that `adata` has now."""
    if (record := read_record(adata, key)) is None:
        keys = [each for each in fit_keys(adata) if each != key]
        remedy = f"Name one of {listing(keys)}." if keys else "Run sl.pp.latent_log first."
        msg = f'adata.uns["{key}"] holds no latent-log result. {remedy}'
        raise MissingKeyError(msg)

    def field(name: str, suffix: str) -> Floats:
        full = f"{key}_{suffix}"
        values = _numbers(adata.var, full) if name == "var" else adata.varm.get(full)
        if values is None:
            msg = f'adata.{name}["{full}"] is missing. Run sl.pp.latent_log again.'
            raise MissingKeyError(msg)
        if not _is_complete(values := np.array(values, float)):
            msg = (
                f'adata.{name}["{full}"] has missing values, as after an outer join. Run '
                "sl.pp.latent_log again."
            )
            raise RefusalError(msg)
        return values

    options, mu_se = record.options, _numbers(adata.var, f"{key}_mu_se")
    scales = term_scales(options.covariates)
    parameters = Parameters(
        mu=field("var", "mu"),
        sigma2=field("var", "sigma2"),
        converged=field("var", "converged") > 0,
        mu_bias=field("var", "mu_bias"),
        mu_se=np.full(adata.n_vars, np.nan) if mu_se is None else mu_se,
        beta=field("varm", "beta") * scales if scales.size else np.zeros((adata.n_vars, 0)),
    )
    profile = _numbers(adata.var, f"{key}_read_profile") if record.reads else None
    factors = None
    if record.factors is not None:
        columns = dict(zip(record.factors["columns"], field("varm", "factor_model").T, strict=True))
        loadings = field("varm", "loadings")
        parameters, factors = from_columns(
            parameters, loadings, columns.__getitem__, record.factors
        )
    batches = None
    if record.batches is not None:
        arrays = field("varm", "batch_effects"), field("varm", "batch_model")
        batches = BatchEffects.from_arrays(*arrays, record.batches)
    genes, unit = adata.var_names.copy(), options.value_options.target_sum
    return NamedPrior(
        parameters, genes, unit, options.method, options.covariates, profile, factors, batches
    )


def _numbers(frame: pd.DataFrame, name: str) -> Floats | None:
    if name not in frame.columns:
        return None
    return column(frame, name).to_numpy(float, na_value=np.nan, copy=True)


def _is_complete(values: Floats | None) -> bool:
    return values is not None and bool(np.isfinite(values).all())
