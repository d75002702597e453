"""Write a fit to the layers, obs, var, obsm and varm of an AnnData, and read it back.

Each field is named by the fit's key and a suffix, as `var["lag_mu"]` is. To add a field:

1. Give it a place. The keys of the dictionaries below are the suffixes, without their underscore.
   - For each cell: in `CellFields`, `read_cell_fields`, and `_cell_columns` (or `fit_changes`, if
     it is a matrix for obsm).
   - For each gene: in `NamedPrior` (with a default), `read_prior`, and `_gene_columns` or
     `_gene_matrices`. Add it to `prior_table.py` if a saved prior needs it. `Parameters` is only
     for what the kernels fit.
2. Give it its value in `fields_of` (`_fit/fields.py`). Write None where it does not apply. That
   stores nothing, and deletes the last fit's field.
3. Add its suffix, with the underscore, to `_SUFFIXES` in `ownership.py`, which finds the field
   after a join. Let the reader give None if it is absent, as it is in the fits already stored.
4. Describe it in docs/formats.md, and test its way through a file in tests/store/.

A field needs no new format version, unless a release that ignores it would give a wrong result. A
single option or number belongs in `uns`: see `fit_record.py`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input.covariates import term_scales
from .._input.source import Source, read_numbers
from .._matrix.types import Matrix
from .._messages import MissingKeyError, RefusalError
from .._model.parameters import Parameters
from .._model.types import Floats, Ints, Mask
from .batch_effects import BatchEffects
from .commit import Changes
from .factor_prior import FactorPrior, from_columns
from .fingerprints.cells import make_prior_checks
from .fingerprints.checksums import fit_checksum
from .fit_record import FitRecord
from .named_prior import NamedPrior


class CellFields(NamedTuple):
    """What a fit stores of each cell."""

    depth: Floats
    #: What each row of the input is multiplied by to give counts, if it was normalised.
    factor: Floats | None = None
    #: One count of each cell, by which later steps know the counts: see `fingerprints/cells.py`.
    spot_check: Ints | None = None
    #: What the counts and depths were divided by, if they are reads without UMIs.
    reads_per_molecule: Floats | None = None
    #: Cells × factors, if the prior has factors. They are stored in obsm.
    factors: Floats | None = None

    @property
    def library_size(self) -> Floats:
        """The depths in the unit of the counts as they were sequenced."""
        if self.reads_per_molecule is None:
            return self.depth
        return self.depth * self.reads_per_molecule


def fit_changes(
    key: str,
    record: FitRecord,
    prior: NamedPrior,
    cells: CellFields,
    *,
    values: Matrix | None = None,
    sd: Matrix | None = None,
    reused: Mask | None = None,
) -> Changes:
    """List the fields that store a fit under `key`. Those that it does not have are None.

    `values` and `sd` are the latent logs and their errors. `reused` marks the genes that the user's
    prior had.
    """
    record = _completed(record, prior, cells)
    fields = {
        "obs": _cell_columns(cells),
        "var": _gene_columns(prior, reused, with_errors=sd is not None),
        "obsm": {"factors": cells.factors},
        "varm": _gene_matrices(prior),
    }
    if values is not None:  # a fit that a step made for its own use has no values
        mu = prior.layer_parameters.mu
        fields["obs"]["prior_check"] = make_prior_checks(prior.genes, mu, cells.depth.size, reused)
    changes: Changes = {"layers": {key: values, f"{key}_sd": sd}}
    for attribute, by_suffix in fields.items():
        changes[attribute] = {f"{key}_{suffix}": value for suffix, value in by_suffix.items()}
    changes["uns"] = {key: record.to_dict()}
    return changes


def _completed(record: FitRecord, prior: NamedPrior, cells: CellFields) -> FitRecord:
    """Fill in the entries of the record that follow from the prior and the cells."""
    batches = None if prior.batches is None else prior.batches.constants()
    record = replace(record, checksum=checksum(cells, prior), batches=batches)
    if prior.factors is None:
        return record
    columns = list(prior.factors.columns(prior.parameters))
    return replace(record, factors={**prior.factors.constants(), "columns": columns})


def _cell_columns(cells: CellFields) -> dict[str, Any]:
    """Give the columns of obs, by suffix."""
    return {
        "depth": cells.depth,
        "factor": cells.factor,
        "spot_check": cells.spot_check,
        "reads_per_molecule": cells.reads_per_molecule,
    }


def _gene_columns(prior: NamedPrior, reused: Mask | None, *, with_errors: bool) -> dict[str, Any]:
    """Give the columns of var, by suffix."""
    parameters = prior.layer_parameters
    return {
        "mu": parameters.mu,
        "sigma2": parameters.sigma2,
        "converged": parameters.converged,
        "mu_bias": parameters.mu_bias,
        "mu_se": parameters.mu_se if with_errors else None,
        "from_prior": reused,
        "read_profile": prior.read_profile,
    }


def _gene_matrices(prior: NamedPrior) -> dict[str, Any]:
    """Give the entries of varm, by suffix."""
    matrices: dict[str, Any] = {}
    if prior.covariates:
        matrices["beta"] = prior.layer_parameters.beta / term_scales(prior.covariates)
    if prior.factors is not None:
        columns = prior.factors.columns(prior.parameters)
        matrices["loadings"] = prior.factors.fitted.loadings
        matrices["factor_model"] = np.column_stack(list(columns.values()))
    if prior.batches is not None:
        matrices["batch_effects"] = prior.batches.effects
        matrices["batch_model"] = prior.batches.model
    return matrices


def checksum(cells: CellFields, prior: NamedPrior) -> str:
    """Give what `FitRecord.checksum` is if the fit has just these cells and genes."""
    return fit_checksum(cells.spot_check, cells.depth, prior.layer_parameters.mu)


def read_cell_fields(adata: AnnData, key: str) -> CellFields | None:
    """Read the columns of obs, or give None unless every cell has a depth.

    A join leaves gaps in a column that only some of its parts had.
    """
    depth = read_numbers(adata.obs, f"{key}_depth")
    factor = read_numbers(adata.obs, f"{key}_factor")
    spot_check = read_numbers(adata.obs, f"{key}_spot_check")
    reads_per_molecule = read_numbers(adata.obs, f"{key}_reads_per_molecule")
    if depth is None or not np.isfinite(depth).all():
        return None
    if factor is not None and not np.isfinite(factor).all():
        factor = None
    if reads_per_molecule is not None:  # cells with UMIs have one read per molecule
        reads_per_molecule = np.nan_to_num(reads_per_molecule, nan=1.0)
    return CellFields(
        depth=depth,
        factor=factor,
        spot_check=None if spot_check is None else np.nan_to_num(spot_check).astype(np.int64),
        reads_per_molecule=reads_per_molecule,
        factors=adata.obsm.get(f"{key}_factors"),
    )


def read_prior(genes: AnnData | Source, record: FitRecord, key: str) -> NamedPrior:
    """Read the prior from the var and varm of `genes`. Those of `.raw` are its own."""
    options = record.options
    parameters = _read_parameters(genes, key, term_scales(options.covariates))
    factors = batches = None
    if record.factors is not None:
        parameters, factors = _read_factors(genes, key, parameters, record.factors)
    if record.batches is not None:
        effects = _require_field(genes, "varm", f"{key}_batch_effects")
        model = _require_field(genes, "varm", f"{key}_batch_model")
        batches = BatchEffects.from_arrays(effects, model, record.batches)
    return NamedPrior(
        parameters=parameters,
        genes=pd.Index(genes.var_names).copy(),
        target_sum=options.value_options.target_sum,
        method=options.method,
        covariates=options.covariates,
        read_profile=read_numbers(genes.var, f"{key}_read_profile") if record.reads else None,
        factors=factors,
        batches=batches,
    )


def _read_parameters(genes: AnnData | Source, key: str, scales: Floats) -> Parameters:
    """Read mu, σ² and the coefficients. `scales` turns the coefficients into ones per SD."""
    mu = _require_field(genes, "var", f"{key}_mu")
    mu_se = read_numbers(genes.var, f"{key}_mu_se")
    return Parameters(
        mu=mu,
        sigma2=_require_field(genes, "var", f"{key}_sigma2"),
        converged=_require_field(genes, "var", f"{key}_converged") > 0,
        mu_bias=_require_field(genes, "var", f"{key}_mu_bias"),
        mu_se=np.full(mu.size, np.nan) if mu_se is None else mu_se,
        beta=(
            _require_field(genes, "varm", f"{key}_beta") * scales
            if scales.size
            else np.zeros((mu.size, 0))
        ),
    )


def _read_factors(
    genes: AnnData | Source, key: str, layer_parameters: Parameters, constants: dict[str, Any]
) -> tuple[Parameters, FactorPrior]:
    """Give the prior without factors, and the factors. The columns of var are those with them."""
    table = _require_field(genes, "varm", f"{key}_factor_model")
    columns = dict(zip(constants["columns"], table.T, strict=True))
    loadings = _require_field(genes, "varm", f"{key}_loadings")
    return from_columns(layer_parameters, loadings, columns.__getitem__, constants)


def _require_field(genes: AnnData | Source, attribute: str, name: str) -> Floats:
    """Read a field of var or varm, and refuse one that is absent or has gaps."""
    stored = read_numbers(genes.var, name) if attribute == "var" else (genes.varm or {}).get(name)
    if stored is None:
        msg = f'adata.{attribute}["{name}"] is missing. Run sl.pp.latent_log again.'
        raise MissingKeyError(msg)
    values = np.array(stored, float)
    if not np.isfinite(values).all():
        msg = (
            f'adata.{attribute}["{name}"] has missing values, as after an outer join. Run '
            "sl.pp.latent_log again."
        )
        raise RefusalError(msg)
    return values
