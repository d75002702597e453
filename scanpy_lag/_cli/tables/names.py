"""Find a table's header and the names of its rows. Either may be missing.

The *corner* is the first cell of the header, above the names of the rows. *Tallies* are the
rows in which HTSeq and STAR count the reads that they gave to no gene.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._messages import RefusalError, warn
from ..._model.types import Mask
from .cells import is_missing, is_number, is_number_column
from .text import TableText

#: What heads a column of names: nothing, or words such as "gene", "Entrez ID" and "#OTU ID".
_HEADING_OF_NAMES = re.compile(
    r"\W*((ensembl|entrez|ncbi|hgnc|gene|cell|sample|barcode|feature|transcript|target|otu|asv|row|"
    r"index|name|symbol|id|probe|locus|tag|ref|mirna|protein|peak)s?[\W_]*)*|unnamed: 0",
    re.IGNORECASE,
)
#: Those of the words above that could also name a sample or a gene.
_MAYBE_A_SAMPLE = re.compile(r"(name|symbol|target|probe|tag|ref|protein|peak)s?", re.IGNORECASE)
_MANY_ROWS = 30  # among so many small counts, some repeat
_MIN_SEQUENCE = 3  # two counts are too often in order by chance

#: Names that only HTSeq and STAR use. Before 0.6, HTSeq wrote no leading underscores.
_ONLY_A_TALLY = re.compile(
    r"__(no_feature|ambiguous|not_aligned)|(__)?(too_low_aQual|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature)"
)
#: Names of tallies that a cell or a sample could also have.
_MAYBE_A_TALLY = re.compile(r"__[a-z].*|N_ambiguous|no_feature|ambiguous|not_aligned")
#: What is left at the end of an old HTSeq table once its rows of zeros have been removed.
_END_OF_OLD_HTSEQ = ["no_feature", "ambiguous"]


@dataclass(frozen=True)
class Table:
    """The cells of a table, with the names of its rows and columns."""

    cells: pd.DataFrame
    corner: str
    has_header: bool
    #: The line of the file that each row is on.
    lines: list[int]
    #: The comments and titles above the table.
    titles: str


def name_rows_and_columns(text: TableText) -> Table:
    """Parse the table. Rows or columns that have no names are numbered from 0."""
    first = text.first_row
    lacks_corner = len(first) == text.width - 1  # R writes none
    if lacks_corner:
        first = ["", *first]
    is_one_line = len(text.rows) == 1
    if is_one_line and not all(map(is_number, first)):
        msg = "it has only one line. Give it a header, and a line for each cell or gene"
        raise RefusalError(msg)
    body = text.parse(text.rows if is_one_line else text.rows[1:])
    has_header = not is_one_line and _is_header(first, body, line=text.rows[0].number)

    if has_header and lacks_corner and text.first_row_ends_blank:
        _doubt_blank_last_heading(first[1], body[1], line=text.rows[0].number)
    if has_header:
        rows, header, body = text.rows[1:], *_with_names_first(first, body)
        has_row_names = _starts_with_names(header, body[0].str.strip())
    else:
        print("The table has no header, so its first line was read as counts.")
        rows, body = text.rows, text.parse(text.rows)
        has_row_names = not is_number_column(body[0])
        header = ["", *_numbered(text.width - 1)] if has_row_names else _numbered(text.width)

    if has_row_names:
        corner, *header = header
        row_names = body.pop(0).str.strip().tolist()
    else:
        corner, row_names = "", _numbered(len(body))
    body.index, body.columns = pd.Index(row_names, object), pd.Index(header, object)
    return Table(body, corner, has_header, [row.number for row in rows], text.titles)


def find_tallies(names: pd.Index) -> Mask:
    """Mark the tallies among `names`. A name such as "ambiguous" is one only beside the others."""
    is_certain = np.array([bool(_ONLY_A_TALLY.fullmatch(name)) for name in names], bool)
    if not is_certain.any() and list(names[-2:]) != _END_OF_OLD_HTSEQ:
        return is_certain
    return is_certain | np.array([bool(_MAYBE_A_TALLY.fullmatch(name)) for name in names])


def _doubt_blank_last_heading(heading: str, second_column: pd.Series, *, line: int) -> None:
    """Either the last column has no name, or a spreadsheet has saved a header of R's again.

    In R's header, the first heading belongs to the second column. It cannot if that column has
    counts, and the heading is blank or is one such as "gene_id".
    """
    is_corner = _HEADING_OF_NAMES.fullmatch(heading) and not _MAYBE_A_SAMPLE.fullmatch(heading)
    if is_corner and is_number_column(second_column):
        msg = f"its last column has no heading on line {line}. Give it one, or delete the column"
        raise RefusalError(msg)
    warn(
        f"The last column has no heading on line {line}. The headings were read as R writes them, "
        f'each one column to the left of its own, so "{heading}" names the second column. If it '
        'names the first, give the last column a heading. If not, insert "id" before it.'
    )


def _is_header(first: list[str], body: pd.DataFrame, *, line: int) -> bool:
    """Decide whether the first line names the columns, from what it has above the numbers."""
    above_numbers = [first[k] for k, cells in body.items() if is_number_column(cells)]
    if all(map(_is_name, above_numbers)) or _has_a_heading(first, body):
        return True
    corner, row_names = first[0], pd.Index(body[0].str.strip())
    has_names = any(map(_is_name, above_numbers)) or _is_numbering(above_numbers)
    if is_number_column(body[0]):  # the rows have no names
        return has_names
    if find_tallies(row_names.insert(0, corner)).any():  # HTSeq and STAR write no header
        return has_names and _is_no_row_name(corner, row_names)
    if not any(map(_is_name, above_numbers)):
        _require_header_of_numbers(corner, above_numbers, row_names, line=line)
    return True


def _is_name(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _is_no_row_name(corner: str, row_names: pd.Index) -> bool:
    """Tell whether the first cell is neither a tally nor like the names of the genes."""
    return not find_tallies(pd.Index([corner])).any() and _stands_out(corner, row_names)


def _require_header_of_numbers(
    corner: str, numbers: list[str], row_names: pd.Index, *, line: int
) -> None:
    """Warn that a first line of numbers is taken as the header, or refuse if it is like counts."""
    if not _could_name_samples(corner, numbers, row_names):
        msg = (
            f"line {line} has counts and no names. Add a header that names the columns; or, if "
            'these numbers are their names, write "id" in the first cell'
        )
        raise RefusalError(msg)
    warn(
        f"Line {line} was read as a header, with numbers for names. If it has the counts of "
        f'"{corner}", add a header above it.'
    )


def _has_a_heading(first: list[str], body: pd.DataFrame) -> bool:
    """Tell whether the first line has a corner, or a cell such as "symbol" above other text."""
    if _HEADING_OF_NAMES.fullmatch(first[0]):
        return True
    return any(
        _heads_names(cell) and cell not in set(body[k])  # HTSeq may write "gene" in every row
        for k, cell in enumerate(first)
    )


def _heads_names(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and bool(_HEADING_OF_NAMES.fullmatch(cell))


def _could_name_samples(corner: str, numbers: list[str], row_names: Iterable[str]) -> bool:
    """Tell whether a line such as "Taxon, 101, 102, 205" is more like a header than like counts."""
    are_distinct = len(numbers) > 1 and len(set(numbers)) == len(numbers)
    if not are_distinct or not all(map(is_number, numbers)):
        return False
    if _is_numbering(numbers) or _stands_out(corner, row_names):
        return True
    values = [float(each.replace(",", ".")) for each in numbers]
    is_sequence = len(values) >= _MIN_SEQUENCE and values == sorted(values)
    return is_sequence and not any(map(str.isdigit, corner))


def _is_numbering(numbers: list[str]) -> bool:
    """Tell whether these are 0, 1, 2, … or 1, 2, 3, …, as pandas and R name columns."""
    n = len(numbers)
    return n >= _MIN_SEQUENCE and numbers in (_numbered(n), _numbered(n + 1)[1:])


def _numbered(n: int) -> list[str]:
    return [str(k) for k in range(n)]


def _stands_out(name: str, others: Iterable[str]) -> bool:
    """Tell whether none of the other names has the pattern of this one."""
    return _pattern(name) not in map(_pattern, others)


def _pattern(name: str) -> str:
    """Reduce a name to its runs of letters and digits. ENSG001 and CD4 give AA0; Cd4 gives Aa0."""
    for run, symbol in (("[A-Z]", "A"), ("AA+", "AA"), ("[a-z]+", "a"), (r"\d+", "0")):
        name = re.sub(run, symbol, name)
    return name


def _with_names_first(header: list[str], body: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """If the table begins with counts, move a later column such as "gene" to the front."""
    if _HEADING_OF_NAMES.fullmatch(header[0]) or not is_number_column(body[0]):
        return header, body
    for k, cell in enumerate(header):
        if _heads_names(cell) and not any(map(is_number, body[k].astype(str))):
            order = [k, *range(k), *range(k + 1, len(header))]
            return [header[each] for each in order], body[order].set_axis(body.columns, axis=1)
    return header, body


def _starts_with_names(header: list[str], cells: pd.Series) -> bool:
    """Decide whether the first column names the rows. Names may be numbers, as Entrez ids are."""
    corner = header[0]
    if not is_number_column(cells):
        return True
    if _HEADING_OF_NAMES.fullmatch(corner):
        return cells.is_unique or not _MAYBE_A_SAMPLE.fullmatch(corner)
    could_be_ids = len(cells) >= _MANY_ROWS and cells.is_unique and cells.str.isdigit().all()
    if not could_be_ids:
        return False
    if not _stands_out(corner, header[1:]):
        msg = (
            "its first column has whole numbers that never repeat, which may be ids or counts. "
            'If they are ids, head the column "id"; if not, add a first column of names'
        )
        raise RefusalError(msg)
    warn(
        f'The numbers under "{corner}" never repeat, and were read as the names of the rows. If '
        "they are counts, add a first column of names."
    )
    return True
