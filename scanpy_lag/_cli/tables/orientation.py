"""Decide whether a table's rows are genes or cells. docs/command-line.md gives users this rule.

The user's flag decides. Without it, the first of `_CLUES` that fits one way round, and not the
other, does. The heading above the rows' names is the last resort, and then the table is refused.
"""

import re
from collections.abc import Callable

import pandas as pd

from ..._messages import RefusalError, listing, quoted
from .choice import Choice, find_named
from .headings import has_columns_of_genes
from .known_tools import recognise_tool
from .table import Table

FLAGS = "If its rows are genes, pass --transpose. If they are cells or samples, pass --no-transpose"

_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{5}|FBgn\d|WBGene\d|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|[NX][MR]_\d|ERCC-\d"
    r"|^chr\w{1,5}[:_-]\d+[_-]\d+$"  # a peak
    r"|^[ACGT]{60}"  # an amplicon
    r"|^([a-z]{3}-)?(gene|feature|otu|asv|peak|mir)[\W_]?\d",
    re.IGNORECASE,
)
#: Gene symbols have no form of their own: WT1 could be a sample. But any list of genes has members
#: of large or much-studied families. These are the families' stems, which a number follows.
_GENE_FAMILIES = (
    "ABC[A-G] ADAM ALDH ANXA ARHGAP ATP BCL C\\d+ORF CASP CCDC CCL CCN[A-Y] CCR CD CDH CDK CDKN "
    "CLDN COL COX CXCL CXCR CYP DDX EIF FAM FCGR FGF FGFR FOX[A-S] GAD GATA GPR HLA-D[PQR][AB] "
    "HOX[A-D] HSP[AB] IFIT IGFBP IL IRF ITG[AB] KCN[A-Q] KIF KLF KRT LINC LRRC MAPK MMP MRP[LS] "
    "MS4A MT-CO MT-ND MY[HL] NDUF[AB] NKG NR OLFR PAX PSM[A-D] RAB RNF RP[LS] RUNX S100[AB] "
    "SERPIN[A-I] SLC SOX STAT TMEM TNFRSF TRIM TUB[AB] USP WDR WNT ZFP ZNF "
    "CG CYP- NHR- RP[LS]- UNC-"  # flies and worms
)
_GENE_SYMBOL = re.compile(rf"({'|'.join(_GENE_FAMILIES.split())})\d[A-Z\d]*", re.IGNORECASE)
#: Samples may be named CD4 and CD8, or by a few treatments such as IL2.
_MIN_FAMILIES = 3
#: A run of 19 to 21 bases is not taken for a barcode, since it may be a guide of a CRISPR screen.
_CELL_NAME = re.compile(
    r"(?<![ACGT])([ACGT]{8,18}|[ACGT]{22,40})(?![ACGT])|GSM\d|[SED]RR\d|TCGA.\w\w.|GTEX.|\.bam$"
    r"|(?i:cell|barcode|spot|sample|donor|patient|control|ctrl|treated|^s\d+$)"
    r"|(?i:(?<![a-z])(wt|ko|rep)(?![a-z]))"
)
_CORNER_OF_CELLS = re.compile(r"((cell|barcode|spot)s?[\W_]*)+(id|name)?s?", re.IGNORECASE)
_WORD_FOR_SAMPLES = re.compile("sample", re.IGNORECASE)
_WORD_FOR_GENES = re.compile(
    r"gene|ensembl|entrez|symbol|feature|transcript|otu|asv|taxon|mirna|peak|sgrna", re.IGNORECASE
)


def rows_are_genes(table: Table, choice: Choice) -> tuple[bool, str]:
    """Give whether the rows are genes, and the reason."""
    if choice.transpose is not None:
        if not choice.transpose and recognise_tool(table):
            msg = "it is the table of a tool that writes genes in its rows. Omit --no-transpose"
            raise RefusalError(msg)
        return choice.transpose, "as the flag says"
    in_columns = find_named(choice.samples, table.columns).any()
    if in_columns != find_named(choice.samples, table.rows).any():
        return bool(in_columns), "judging by --samples"
    for name, clue in _CLUES.items():
        as_it_stands = clue(table)
        if as_it_stands != clue(table.transposed()):
            return as_it_stands, f"judging by {name}"
    # A spreadsheet leaves the corner in place when it transposes, so the shape must agree with it.
    is_tall, by_corner = len(table.rows) > len(table.columns), f"judging by {quoted(table.corner)}"
    if _CORNER_OF_CELLS.fullmatch(table.corner):
        return False, by_corner
    if (_WORD_FOR_GENES if is_tall else _WORD_FOR_SAMPLES).search(table.corner):
        return is_tall, by_corner
    msg = (
        f"its names do not show which way round it is. The rows are {listing(table.rows)} and the "
        f"columns {listing(table.columns)}. {FLAGS}"
    )
    raise RefusalError(msg)


def _is_of_a_tool(table: Table) -> bool:
    return recognise_tool(table) is not None


def _has_names_of_genes(table: Table) -> bool:
    families = {found[1].upper() for name in table.rows if (found := _GENE_SYMBOL.fullmatch(name))}
    return len(families) >= _MIN_FAMILIES or _most_have(_GENE_ID, table.rows)


def _has_names_of_cells(table: Table) -> bool:
    return _most_have(_CELL_NAME, table.columns)


def _has_headings_of_genes(table: Table) -> bool:
    """A table of cells may have a column such as gene_name too, for the gene that was perturbed."""
    return has_columns_of_genes(table) and not _CORNER_OF_CELLS.fullmatch(table.corner)


def _most_have(pattern: re.Pattern[str], names: pd.Index) -> bool:
    return 2 * sum(bool(pattern.search(name)) for name in names) > len(names)


#: Each of these tells whether a table seems to have genes in its rows.
_CLUES: dict[str, Callable[[Table], bool]] = {
    "the tool that wrote it": _is_of_a_tool,
    "the names of the genes": _has_names_of_genes,
    "the names of the cells": _has_names_of_cells,
    "the columns that describe them": _has_headings_of_genes,
}
