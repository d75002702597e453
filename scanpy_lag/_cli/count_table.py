"""Tell the counts of a table from its names, annotations and tallies."""

import csv
import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import listing
from .._store.prior_cells import decode
from .table_text import TableText, is_number

# What heads a column of names.
_NAMES = re.compile(
    r"\W*((ensembl|entrez|ncbi|hgnc|gene|cell|sample|barcode|feature|transcript|target|otu|asv|row|"
    r"index|name|symbol|id|probe|locus|tag|ref)s?[\W_]*)*|unnamed: 0",
    re.IGNORECASE,
)
# What featureCounts, HTSeq, salmon, kallisto, RSEM and BioMart say of a gene, beside its counts.
_OF_GENES = re.compile(
    r"(gene|exon|transcript|eff|effective)?[\W_]*(length|name|symbol|(bio)?type|start|end)(\W*bp\W*)?|"
    r"chr(om(osome)?)?(\W?_?name)?|seqnames?|strand|(start|end)_position|width|"
    r"(ensembl|entrez)\w*|gene\W?_?id|(percent(age)?_)gc|gc[\W_]content|tpm|fpkm",
    re.IGNORECASE,
)
_ONLY_OF_GENES = re.compile(r".*length.*|chr.*|strand|gene.+", re.IGNORECASE)
# The reads that HTSeq and STAR gave to no gene. Early HTSeq wrote no underscores.
_TALLY = re.compile(
    r"__(?=[a-z]).*|N_(unmapped|multimapping|noFeature|ambiguous)|no_feature|ambiguous|"
    r"too_low_aQual|not_aligned|alignment_not_unique"
)
_STAR_COLUMNS = ["unstranded", "forward", "reverse"]
_TOTALS = ("total", "totals", "sum", "grand total")
_MANY_ROWS = 30  # among so many small counts, some repeat


def read_count_table(path: Path, *, transpose: bool = False) -> AnnData:
    """Give cells × genes, and print what was taken for what."""
    raw = path.read_bytes()
    try:
        text = decode(gzip.decompress(raw) if path.suffix.lower() == ".gz" else raw)
        return _to_anndata(TableText(text), transpose=transpose)
    except (ValueError, EOFError, csv.Error) as error:
        msg = f"Cannot read the table in {path}: {error}."
        raise ValueError(msg) from error


def _to_anndata(text: TableText, *, transpose: bool) -> AnnData:
    table = _with_names(text)
    for name in (table.index[-1], table.columns[-1]):
        if name.lower() in _TOTALS:
            msg = f'"{name}" holds sums, not the counts of a cell or gene. Remove it'
            raise ValueError(msg)
    tally_rows, tally_columns = (names.str.fullmatch(_TALLY) for names in table.axes)
    about = table.columns.str.fullmatch(_OF_GENES)
    of_genes = tally_rows.any() or table.columns[about].str.fullmatch(_ONLY_OF_GENES).any()
    about = (about & (transpose or of_genes)) | text.is_text(table)
    counts = text.numbers(table.loc[:, ~about & ~tally_columns])[~tally_rows]
    if not counts.size:
        msg = "it has no columns of counts"
        raise ValueError(msg)
    notes = table.loc[~tally_rows, about].apply(_as_annotation)
    notes.columns = notes.columns.str.replace("/", "_")
    columns = pd.DataFrame(index=table.columns[~about & ~tally_columns])
    adata = AnnData(sparse.csr_matrix(counts), notes.rename_axis(None), columns)

    if tallies := [*table.index[tally_rows], *table.columns[tally_columns]]:
        print(f"Dropped {listing(tallies, 6)}: reads that were given to no gene.")
    if about.any():
        print(f"Put {listing(notes, 12)} in {'var' if transpose or of_genes else 'obs'}.")
    adata = adata.T if transpose or of_genes else adata
    print(describe_rows(adata, transposed=transpose or of_genes, sure=of_genes))
    return adata


def describe_rows(adata: AnnData, *, transposed: bool, sure: bool = False) -> str:
    rows, remedy = ("genes", "omit") if transposed else ("cells", "pass")
    return (
        f'Read the rows as {rows}: the first cell is "{adata.obs_names[0]}" and the first gene '
        f'"{adata.var_names[0]}".'
    ) + ("" if sure else f" If that is the wrong way round, {remedy} --transpose.")


def _as_annotation(cells: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers if numbers.notna().all() else cells.astype(str).str.strip().astype(object)


def _with_names(text: TableText) -> pd.DataFrame:
    """Find the header and the column of names. Either may be missing, and neither is lost."""
    first = text.first_row
    if len(first) == text.width - 1:  # R writes no corner
        first = ["", *first]
    counted = first[1:] if not is_number(first[0]) else first
    numbered = counted in ([str(k + start) for k in range(len(counted))] for start in (0, 1))
    is_header = (
        not any(map(is_number, first[-1:]))
        or bool(_NAMES.fullmatch(first[0]))
        or (numbered and len(counted) > 2)
        or not (any(map(is_number, first[1:-1] or first[-1:])) and all(map(is_number, first[2:])))
    )
    table = text.body(has_header=is_header)
    heads = [k for k, name in enumerate(first) if name.strip() and _NAMES.fullmatch(name)]
    heads = [k for k in heads if not table[k].map(is_number).any()]  # names that are not first
    if is_header and heads and table[0].map(is_number).all() and not _NAMES.fullmatch(first[0]):
        order = [heads[0], *(k for k in range(len(first)) if k != heads[0])]
        first, table = [first[k] for k in order], table[order].set_axis(table.columns, axis=1)
    start = table[0].str.strip()
    named = bool(is_header and _NAMES.fullmatch(first[0])) or not start.map(is_number).all()
    if not named and len(start) >= _MANY_ROWS and start.is_unique and start.str.isdigit().all():
        msg = (
            "its first column has whole numbers that never repeat, which may be ids or counts. "
            'If they are ids, head the column "id"; if not, add a first column of names'
        )
        raise ValueError(msg)
    if not is_header:
        if named and not start.str.fullmatch(_TALLY).any():
            msg = (
                f"line {text.lines[0]} has counts and no names. Add a header that names the columns"
            )
            raise ValueError(msg)
        first = [str(k - named) for k in range(text.width)]
        if text.width == 4 and start.iloc[0] == "N_unmapped" and table.iloc[0, 1:].nunique() == 1:
            first[1:] = _STAR_COLUMNS
            print("STAR's three columns are one sample, counted for each kind of library.")
        print("The table has no header, so its first line was read as counts.")
    table = table.set_axis(pd.Index(first, object), axis=1)
    names = start if named else np.arange(len(table)).astype(str)
    return table.iloc[:, int(named) :].set_axis(pd.Index(names, object, name=None), axis=0)
