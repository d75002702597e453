"""Read the cells of a saved prior, however a spreadsheet has saved them again."""

import codecs
import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._messages import RefusalError, listing
from .._model.types import Floats

_TRUTH = {"1": True, "0": False, "true": True, "false": False}
DELIMITERS = ",;\t|"


def decode(raw: bytes) -> str:
    """Decode UTF-8 or marked UTF-16. A legacy code page cannot be told from its bytes."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        msg = f"byte {error.start} is not UTF-8 text; a spreadsheet must save it as CSV UTF-8"
        raise RefusalError(msg) from error


def split_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Give the line number and the cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader if "".join(row).strip()]


class PriorCells:
    """The cells of a delimited text file, by column name."""

    def __init__(self, raw: bytes, where: str, expected: Sequence[str]) -> None:
        self.where = where
        try:
            text = decode(raw)
        except ValueError as error:
            raise self.error(str(error)) from error
        for delimiter in DELIMITERS:
            try:
                rows = split_rows(text, delimiter)
            except csv.Error:
                continue
            names = [[cell.strip().lower() for cell in row] for _, row in rows[:10]]
            if found := [k for k, header in enumerate(names) if len({*header} & {*expected}) > 1]:
                break
        else:
            raise self.error(f"it has no header with the columns {listing(expected)}")
        header, rows = names[found[0]], rows[found[0] + 1 :]
        if not rows:
            raise self.error("it has no genes")
        if twice := {name for name in header if name and header.count(name) > 1}:
            raise self.error(f"it has the column {listing(twice)} twice")
        for line, row in rows:
            if "".join(row[len(header) :]).strip():
                raise self.error(f"line {line} has more cells than the header")
            row.extend([""] * (len(header) - len(row)))
        self.lines = [line for line, _ in rows]
        self.columns = {name: [row[k] for _, row in rows] for k, name in enumerate(header)}
        self.require("format_version")
        if blank := [
            line
            for line, cell in zip(self.lines, self.columns["format_version"], strict=True)
            if not cell.strip()
        ]:
            raise self.error(
                f"line {blank[0]} has no format_version, so it is cut short or not a gene"
            )

    def error(self, cause: str) -> ValueError:
        return RefusalError(
            f"Cannot read the prior in {self.where}: {cause}. Mend the file, or write it again "
            "with Prior.save."
        )

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self.columns]:
            raise self.error(f"it lacks the column {listing(missing)}")

    def numbers(self, name: str, *, optional: bool = False) -> Floats:
        self.require(name)
        with suppress(ValueError):  # the usual case, at once
            if np.isfinite(values := np.array(self.columns[name], float)).all():
                return values
        values = np.full(len(self.lines), np.nan)
        for k, cell in enumerate(self.columns[name]):
            cell = cell.strip().replace("−", "-")
            if optional and cell.lower() in ("", "na", "nan"):
                continue
            try:
                values[k] = (
                    _TRUTH[cell.lower()]
                    if cell.lower() in _TRUTH
                    else float(cell.replace(",", "."))
                )
            except ValueError:
                values[k] = np.nan
            if not math.isfinite(values[k]):
                raise self.error(f'{name} on line {self.lines[k]} is "{cell}", not a plain number')
        return values

    def constant(self, name: str) -> str:
        """Read a cell that describes the whole prior, from whichever rows have it."""
        cells = {cell.strip() for cell in self.columns.get(name, ())} - {""}
        if len(cells) > 1:
            raise self.error(f"its rows disagree on {name} ({listing(sorted(cells))})")
        return cells.pop() if cells else ""

    def constant_number(self, name: str) -> float | None:
        cell = self.constant(name)
        if name == "target_sum" and re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell):
            raise self.error(
                f'target_sum is "{cell}", which may or may not have a thousands separator'
            )
        return float(np.nanmax(self.numbers(name, optional=True))) if cell else None
