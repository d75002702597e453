"""A prior as one plain table, which survives a spreadsheet. docs/formats.md describes it."""

import json
import re
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from .._input.covariates import Covariate, term_scales
from .._model.fit.prior import Method
from .._model.parameters import Parameters
from .batch_effects import BatchEffects
from .factor_prior import FactorPrior, from_columns, numbered, stacked
from .named_prior import NamedPrior
from .prior_cells import PriorCells
from .records import require_known_format

_REQUIRED = (
    "gene",
    "mu",
    "sigma2",
    "converged",
    "mu_bias",
    "mu_se",
    "method",
    "target_sum",
    "format_version",
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Names that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_FRAGILE = re.compile(rf"^$|^[\W\d]|\s$|^{_MONTH}[a-z]*\W*\d+$|^(?:true|false)$", re.IGNORECASE)
_MANGLED = re.compile(
    rf"\d{{1,2}}[-. ]+{_MONTH}(?:-\d+)?|{_MONTH}-\d\d|\d+([-/.])\d+\1\d+(?: [\d:]+)?", re.IGNORECASE
)


def to_table(prior: NamedPrior) -> str:
    fitted, extra = prior.layer_parameters, {}
    if prior.read_profile is not None:
        extra["read_profile"] = prior.read_profile
    if prior.factors is not None:
        extra |= numbered("loading", prior.factors.fitted.loadings)
        extra |= prior.factors.columns(prior.parameters)
    if prior.batches is not None:
        extra |= prior.batches.columns()
    beta = fitted.beta / term_scales(prior.covariates)
    columns: dict[str, Any] = {
        "gene": ""
        if prior.genes is None
        else [f"'{name}" if _FRAGILE.search(name) else name for name in prior.genes],
        "mu": fitted.mu,
        "sigma2": fitted.sigma2,
        "converged": fitted.converged.astype(int),
        "mu_bias": fitted.mu_bias,
        "mu_se": fitted.mu_se,
        **numbered("beta", beta),
        **extra,
        "method": prior.method or "",
        "target_sum": "" if prior.target_sum is None else f"{prior.target_sum:.17g}",
        "format_version": 3 if prior.batches else 2 if extra else 1,
    }
    described = {
        "covariates": [each.to_dict() for each in prior.covariates],
        "factors": prior.factors and prior.factors.constants(),
        "batches": prior.batches and prior.batches.constants(),
    }
    for name, description in described.items():
        if description:
            columns[name] = [json.dumps(description), *[""] * (fitted.mu.size - 1)]
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")


def from_table(raw: bytes, where: str) -> NamedPrior:
    table = PriorCells(raw, where, _REQUIRED)
    require_known_format(table.constant_number("format_version") or 0, where)
    table.require(*_REQUIRED)
    try:
        covariates = tuple(
            map(Covariate.from_dict, json.loads(table.constant("covariates") or "[]"))
        )
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise table.error("its covariates cell is damaged") from error
    scales = term_scales(covariates)
    betas = [f"beta_{k + 1}" for k in range(scales.size)]
    table.require(*betas)
    if "beta_1" in table.columns and not betas:
        raise table.error("it has coefficients, but the covariates cell that explains them is gone")
    if (method := table.constant("method").lower() or None) not in (None, *get_args(Method)):
        raise table.error(f'its method "{method}" is unknown')
    sigma2, target_sum = table.numbers("sigma2"), table.constant_number("target_sum")
    if (sigma2 <= 0).any():
        raise table.error(f"sigma2 is not positive on line {table.lines[np.argmax(sigma2 <= 0)]}")
    if target_sum is not None and target_sum <= 0:
        raise table.error("its target_sum is not positive")
    parameters = Parameters(
        mu=table.numbers("mu"),
        sigma2=sigma2,
        converged=table.numbers("converged") > 0,
        mu_bias=table.numbers("mu_bias"),
        mu_se=table.numbers("mu_se", optional=True),
        beta=stacked(table.numbers, "beta", scales.size, sigma2.size) * scales,
    )
    profile = (
        table.numbers("read_profile", optional=True) if "read_profile" in table.columns else None
    )
    parameters, factors = _read_factors(table, parameters)
    return NamedPrior(
        parameters,
        _read_genes(table),
        target_sum,
        cast("Method | None", method),
        covariates,
        profile,
        factors,
        _read_batches(table),
    )


def _read_factors(table: PriorCells, shown: Parameters) -> tuple[Parameters, FactorPrior | None]:
    if not (cell := table.constant("factors")):
        if {"loading_1", "plain_mu"} & table.columns.keys():
            raise table.error("it has loadings, but the factors cell that explains them is gone")
        return shown, None
    try:
        constants = json.loads(cell)
        loadings = stacked(table.numbers, "loading", len(constants["variance"]), shown.mu.size)
        return from_columns(shown, loadings, table.numbers, constants)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise table.error("its factors cell is damaged") from error


def _read_batches(table: PriorCells) -> BatchEffects | None:
    if not (cell := table.constant("batches")):
        if "batch_weight" in table.columns:
            raise table.error("it has batch effects, but the batches cell that names them is gone")
        return None
    try:
        return BatchEffects.from_columns(table.numbers, json.loads(cell))
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise table.error("its batches cell is damaged") from error


def _read_genes(table: PriorCells) -> pd.Index | None:
    cells = [cell if cell.startswith("'") else cell.strip() for cell in table.columns["gene"]]
    if not any(cells):
        return None
    for line, cell in zip(table.lines, cells, strict=True):
        if not cell or cell == "#NAME?" or _MANGLED.fullmatch(cell):
            raise table.error(
                f'the gene on line {line} is "{cell}": a spreadsheet has lost its name or '
                "made it a date"
            )
    return pd.Index([cell.removeprefix("'") for cell in cells])
