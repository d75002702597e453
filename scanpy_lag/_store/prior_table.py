"""A prior as one plain table, which survives a spreadsheet. docs/formats.md describes it."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from .._input.covariates import Covariate, term_scales
from .._messages import RefusalError, quoted
from .._model.fit.prior import Method
from .._model.parameters import Parameters
from .batch_effects import BatchEffects
from .factor_prior import FactorPrior, from_columns, numbered, stacked
from .migrations import RETIRED_PRIOR_COLUMNS
from .named_prior import NamedPrior
from .prior_cells import LARGEST, PriorCells
from .records import require_known_format
from .text_file import read_text

#: A prior of 30,000 genes and 1,000 batches takes 0.6 GB.
MAX_PRIOR_BYTES = 2_000_000_000
#: The exponential of a larger log rate overflows float64.
_LARGEST_LOG = 700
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
#: Names that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
#: They are written with a leading apostrophe.
_NEEDS_APOSTROPHE = re.compile(
    rf"^$|^[\W\d]|\s$|^{_MONTH}[a-z]*\W*\d+$|^(?:true|false)$", re.IGNORECASE
)
#: What a spreadsheet makes of a name such as MARCH1: 1-Mar, Mar-01 or 2024-03-01.
_DATE = re.compile(
    rf"\d{{1,2}}[-. ]+{_MONTH}(?:-\d+)?|{_MONTH}-\d\d|\d+([-/.])\d+\1\d+(?: [\d:]+)?", re.IGNORECASE
)


def to_table(prior: NamedPrior) -> str:
    """Write the text of the CSV file, with one row for each gene."""
    fitted = prior.layer_parameters
    columns: dict[str, Any] = {
        "gene": "" if prior.genes is None else [_protected(name) for name in prior.genes],
        "mu": fitted.mu,
        "sigma2": fitted.sigma2,
        "converged": fitted.converged.astype(int),
        "mu_bias": fitted.mu_bias,
        "mu_se": fitted.mu_se,
        **numbered("beta", fitted.beta / term_scales(prior.covariates)),
        **_optional_columns(prior),
        **(prior.unread or {}),
        "method": prior.method or "",
        "target_sum": "" if prior.target_sum is None else f"{prior.target_sum:.17g}",
        "format_version": _oldest_format_for(prior),
    }
    for name, description in _descriptions(prior).items():
        columns[name] = [json.dumps(description)] + [""] * (fitted.mu.size - 1)
    table = pd.DataFrame(columns)
    # Python before 3.13 quotes only the line breaks that it writes itself.
    has_carriage_return = any("\r" in name for name in table["gene"])
    return table.to_csv(index=False, lineterminator="\r\n" if has_carriage_return else "\n")


def from_table(source: Path | str) -> NamedPrior:
    """Read the CSV file at a path, or the text of one, which is what a pickle holds."""
    where = str(source) if isinstance(source, Path) else "this pickle"
    with _naming(where):
        text = read_text(source, MAX_PRIOR_BYTES) if isinstance(source, Path) else source
        table = PriorCells(text, _REQUIRED)
        version = table.constant_number("format_version")
    require_known_format(version or 0, where)
    with _naming(where):
        return _read_prior(table)


@contextmanager
def _naming(where: str) -> Iterator[None]:
    """Add the file's name and the remedy to the cause of a refusal."""
    try:
        yield
    except RefusalError as error:
        msg = (
            f"Cannot read the prior in {where}: {error}. Mend the file, or write it again with "
            "Prior.save."
        )
        raise RefusalError(msg) from error


def _read_prior(table: PriorCells) -> NamedPrior:
    table.require(*_REQUIRED)
    _require_in_range(table)
    covariates = _read_covariates(table)
    method, target_sum = _read_method(table), _read_target_sum(table)
    parameters, factors = _read_factors(table, _read_parameters(table, covariates))
    read_profile = None
    if "read_profile" in table.columns:
        read_profile = table.numbers("read_profile", optional=True)
    return NamedPrior(
        parameters,
        _read_genes(table),
        target_sum,
        method,
        covariates,
        read_profile,
        factors,
        _read_batches(table),
        unread=_read_retired(table),
    )


def _protected(gene: str) -> str:
    return f"'{gene}" if _NEEDS_APOSTROPHE.search(gene) else gene


def _optional_columns(prior: NamedPrior) -> dict[str, Any]:
    """Give the columns that only a prior of reads, with factors or with batches has."""
    columns: dict[str, Any] = {}
    if prior.read_profile is not None:
        columns["read_profile"] = prior.read_profile
    if prior.factors is not None:
        columns |= numbered("loading", prior.factors.fitted.loadings)
        columns |= prior.factors.columns(prior.parameters)
    if prior.batches is not None:
        columns |= prior.batches.columns()
    return columns


def _read_retired(table: PriorCells) -> dict[str, float]:
    """Read the columns that have one number for the whole table, and no meaning any more."""
    found = {}
    for name in RETIRED_PRIOR_COLUMNS:
        numbers = table.numbers(name, optional=True) if name in table.columns else np.empty(0)
        if (numbers > 0).any():
            found[name] = float(np.median(numbers[numbers > 0]))
    return found


def _oldest_format_for(prior: NamedPrior) -> int:
    """Give the lowest format version that holds this prior."""
    if prior.batches is not None:
        return 3
    if prior.factors is not None or prior.read_profile is not None:
        return 2
    return 1


def _descriptions(prior: NamedPrior) -> dict[str, Any]:
    """Give what belongs to no one gene. It is written as JSON, in the first row."""
    descriptions: dict[str, Any] = {}
    if prior.covariates:
        descriptions["covariates"] = [each.to_dict() for each in prior.covariates]
    if prior.factors is not None:
        descriptions["factors"] = prior.factors.constants()
    if prior.batches is not None:
        descriptions["batches"] = prior.batches.constants()
    return descriptions


def _read_description(table: PriorCells, name: str) -> Any:  # noqa: ANN401
    """Parse the JSON in a column, or give None if the column is missing or empty."""
    cell = table.constant(name)
    return json.loads(cell, strict=False) if cell else None


def _require_numbers(numbers: object, shape: tuple[int, ...]) -> None:
    """Check numbers that came from JSON, which allows NaN, Infinity and any number of digits."""
    array = np.array(numbers, float)
    if array.shape != shape or not (abs(array) <= LARGEST).all():
        raise ValueError(numbers)


@contextmanager
def _blaming_the_cell(name: str) -> Iterator[None]:
    """Turn the errors that a damaged JSON cell causes into a refusal that names the cell."""
    try:
        yield
    except RefusalError:
        raise
    except (
        AttributeError,
        KeyError,
        OverflowError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise RefusalError(f"its {name} cell is damaged") from error


def _require_last_column(table: PriorCells, name: str, n: int, *, cell: str) -> None:
    """Refuse unless columns such as beta_1, beta_2 end at the number `n` that `cell` implies."""
    lacks_last = n != 0 and f"{name}_{n}" not in table.columns
    if lacks_last or f"{name}_{n + 1}" in table.columns:
        raise RefusalError(f"its {cell} cell is gone, or does not match its columns {name}_1, …")


def _read_covariates(table: PriorCells) -> tuple[Covariate, ...]:
    with _blaming_the_cell("covariates"):
        descriptions = _read_description(table, "covariates") or []
        covariates = tuple(Covariate.from_dict(each) for each in descriptions)
        for each in covariates:
            _require_numbers([each.scale, *each.centre], (1 + len(each.terms),))
            if each.scale <= 0:
                raise ValueError(each.scale)
    _require_last_column(table, "beta", term_scales(covariates).size, cell="covariates")
    return covariates


def _read_method(table: PriorCells) -> Method | None:
    method = table.constant_word("method")
    if method and method not in get_args(Method):
        raise RefusalError(f"its method {quoted(method)} is unknown")
    return cast("Method", method) if method else None


def _read_target_sum(table: PriorCells) -> float | None:
    target_sum = table.constant_number("target_sum")
    if target_sum is not None and target_sum <= 0:
        raise RefusalError("its target_sum is not positive")
    return target_sum


def _require_in_range(table: PriorCells) -> None:
    """Refuse means and variances that no prior has, as when a decimal point has been lost."""
    for prefix in ("", "plain_", "tempered_"):
        mu, sigma2 = f"{prefix}mu", f"{prefix}sigma2"
        if mu not in table.columns:
            continue
        faults = {
            f"{mu} is too far from 0 for a log rate": abs(table.numbers(mu)) > _LARGEST_LOG,
            f"{sigma2} is not positive": table.numbers(sigma2) <= 0,
        }
        for fault, has_fault in faults.items():
            if has_fault.any():
                raise RefusalError(f"{fault} on line {table.lines[has_fault.argmax()]}")


def _read_parameters(table: PriorCells, covariates: tuple[Covariate, ...]) -> Parameters:
    """Read the parameters of the layer. With factors, they are those of the factor model."""
    sigma2 = table.numbers("sigma2")
    scales = term_scales(covariates)
    return Parameters(
        mu=table.numbers("mu"),
        sigma2=sigma2,
        converged=table.numbers("converged") > 0,
        mu_bias=table.numbers("mu_bias"),
        mu_se=table.numbers("mu_se", optional=True),
        beta=stacked(table.numbers, "beta", scales.size, sigma2.size) * scales,
    )


def _read_factors(table: PriorCells, of_layer: Parameters) -> tuple[Parameters, FactorPrior | None]:
    """Give the parameters without factors, and the factor model if there is one."""
    with _blaming_the_cell("factors"):
        constants = _read_description(table, "factors")
        if constants is not None:
            n_factors, n_genes = len(constants["variance"]), of_layer.mu.size
            _require_last_column(table, "loading", n_factors, cell="factors")
            for name in ("centre", "weight", "variance"):
                _require_numbers(constants[name], (n_factors,))
            _require_numbers(constants["mean_log_offset"], ())
            loadings = stacked(table.numbers, "loading", n_factors, n_genes)
            return from_columns(of_layer, loadings, table.numbers, constants)
    if "loading_1" in table.columns or "plain_mu" in table.columns:
        raise RefusalError("it has loadings, but the factors cell that explains them is gone")
    return of_layer, None


def _read_batches(table: PriorCells) -> BatchEffects | None:
    with _blaming_the_cell("batches"):
        constants = _read_description(table, "batches")
        if constants is not None:
            _require_last_column(table, "batch", len(constants["names"]), cell="batches")
            _require_last_column(table, "state", int(constants["n_states"]), cell="batches")
            return BatchEffects.from_columns(table.numbers, constants)
    if "batch_weight" in table.columns:
        raise RefusalError("it has batch effects, but the batches cell that names them is gone")
    return None


def _read_genes(table: PriorCells) -> pd.Index | None:
    """Give the names of the genes, or None for a prior that has none."""
    cells = [cell if cell.startswith("'") else cell.strip() for cell in table.columns["gene"]]
    if not any(cells):
        return None
    for line, cell in zip(table.lines, cells, strict=True):
        if not cell or cell == "#NAME?" or _DATE.fullmatch(cell):
            raise RefusalError(
                f"the gene on line {line} is {quoted(cell)}: a spreadsheet has lost its name or "
                "made it a date"
            )
    return pd.Index([cell.removeprefix("'") for cell in cells])
