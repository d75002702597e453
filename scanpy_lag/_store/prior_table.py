"""A prior as one plain table, which survives a spreadsheet. docs/formats.md describes it."""

import json
import re
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._input.columns.covariates import Covariate, term_scales
from .._model.fit.prior import Method
from .._model.parameters import Parameters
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


def write_table(prior: NamedPrior, path: Path) -> None:
    fitted = prior.parameters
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
        **{f"beta_{k + 1}": values for k, values in enumerate(beta.T)},
        **({} if prior.read_profile is None else {"read_profile": prior.read_profile}),
        "method": prior.method or "",
        "target_sum": "" if prior.target_sum is None else f"{prior.target_sum:.17g}",
        "format_version": 1 if prior.read_profile is None else 2,
    }
    table = pd.DataFrame(columns)
    if prior.covariates:
        table["covariates"] = ""
        table.loc[0, "covariates"] = json.dumps([each.to_dict() for each in prior.covariates])
    path.write_text(table.to_csv(index=False, lineterminator="\n"), encoding="utf-8", newline="")


def read_table(path: Path) -> NamedPrior:
    table = PriorCells(path, _REQUIRED)
    require_known_format(table.constant_number("format_version") or 0, str(path))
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
        beta=np.reshape([table.numbers(name) for name in betas], (len(betas), sigma2.size)).T
        * scales,
    )
    profile = (
        table.numbers("read_profile", optional=True) if "read_profile" in table.columns else None
    )
    return NamedPrior(parameters, _read_genes(table), target_sum, method, covariates, profile)  # type: ignore[arg-type]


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
