"""`Counts`: the counts and depths behind a matrix, and what the user has made of them."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from .._input.source import Source
from .._matrix.open import open_matrix
from .._model.block_matrix import BlockMatrix
from .._model.row_scaling import RowScaling
from .._model.types import Block, Floats, Ints, Mask
from .._store.fingerprints.cells import Comparison, compare_spot_checks, make_spot_checks
from .._store.fit_fields import CellFields
from .._store.fit_record import DEFAULT_KEY
from .summary import FEW_ROWS, MatrixSummary

#: What a matrix is. "scaled" stands for `scale`, `regress_out` and `combat`. A "changed" matrix was
#: imputed or replaced, so that the counts which the object keeps no longer reproduce it.
Kind = Literal["counts", "normalised", "logged", "scaled counts", "scaled logs", "changed"]


class Removed(NamedTuple):
    """The columns of obs whose effect has been taken out of a matrix."""

    #: The categorical and the numeric keys of `regress_out`.
    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    #: The keys of `combat`.
    batches: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The names of all columns of obs that were removed, of whichever kind."""
        return [*self.labels, *self.numbers, *self.batches]


class OtherKind(NamedTuple):
    """Features that share a matrix with the genes and have depths of their own, as antibodies."""

    features: Mask
    depth: Floats


@dataclass(frozen=True, kw_only=True)
class Counts:
    # The counts.

    #: Cells × genes. It reads the user's matrix, and undoes any normalising block by block.
    matrix: BlockMatrix
    #: None for a bare matrix, whose genes have no names.
    gene_names: pd.Index | None
    #: The sum of each cell's counts as they were sequenced, over all genes of `source`.
    totals: Floats
    is_integer: bool
    #: The matrix of the user's from which they are read: `source`, a layer of counts, or `.raw`.
    holder: MatrixSummary

    # The matrix that the caller asked about.

    source: Source
    kind: Kind = "counts"
    #: What each row of counts was divided by to give it. None if the rows were not divided.
    divisor: Floats | None = None
    #: If it is scanpy's log1p of those rows or ours: what undoes that log.
    log: RowScaling | None = None
    removed: Removed = Removed()  # noqa: RUF009 (it is a tuple)
    #: If it holds latent logs, scaled since or not: the key of the fit that wrote them.
    written_by: str | None = None

    #: If the counts could not be recovered exactly: a sentence on how they may be off.
    estimate: str | None = None

    # The depths.

    #: Each cell's library size, or what takes its place: see `depths/sources.py`.
    depth: Floats
    #: The features to which `depth` does not apply. See `feature_kinds` below.
    other_kinds: tuple[OtherKind, ...] = ()
    #: Whether `depth` is a `depth_key` of the user's, from this call or an earlier one.
    depth_given: bool = False
    #: How many genes the object had when the depths were taken; 0 if that is not known.
    n_genes_in_depth: int = 0
    #: For reads without UMIs: each gene's mean share, from which the molecules were estimated.
    read_profile: Floats | None = None
    #: What the typical molecule adds to a count: 1, but for reads without UMIs.
    quantum: float = 1.0

    # The stored fit that goes with them.

    fit_key: str = DEFAULT_KEY
    #: Whether that fit is known to be of other counts than these.
    differ_from_stored_fit: bool = False
    #: What it stores of each cell, unless that is so.
    stored_cells: CellFields | None = None

    @property
    def is_logged(self) -> bool:
        return self.kind in ("logged", "scaled logs")

    @property
    def is_scaled(self) -> bool:
        return self.kind in ("scaled counts", "scaled logs")

    @property
    def feature_kinds(self) -> list[Ints]:
        """The positions of each kind of feature, the genes first. Most data have only genes.

        `select` of one kind gives counts whose `depth` is that kind's.
        """
        is_gene = np.ones(self.matrix.shape[1], bool)
        for kind in self.other_kinds:
            is_gene &= ~kind.features
        return [np.flatnonzero(each) for each in (is_gene, *(k.features for k in self.other_kinds))]

    @property
    def depth_by_kind(self) -> Floats:
        """The depths as cells × kinds, in the order of `feature_kinds`."""
        return np.column_stack([self.depth, *(kind.depth for kind in self.other_kinds)])

    @property
    def depth_of_other_kinds(self) -> Floats | Literal[0]:
        """Each cell's counts of antibodies and the like, which is 0 if there are only genes."""
        return sum(kind.depth for kind in self.other_kinds)

    @property
    def rows_among_genes(self) -> Ints:
        """Each feature's position among the genes, or -1 if it is of another kind."""
        return pd.Index(self.feature_kinds[0]).get_indexer(np.arange(self.matrix.shape[1]))

    @property
    def as_sequenced(self) -> BlockMatrix:
        """The counts before reads, if they are reads, were turned into molecules."""
        return self.matrix.scaled_by(replace(self.matrix.scaling, amplification=None))

    @property
    def molecule_totals(self) -> Floats:
        """The `totals` in the unit of `matrix` and `depth`."""
        reads_per_molecule = self.matrix.scaling.amplification
        return self.totals if reads_per_molecule is None else self.totals / reads_per_molecule

    def sample(self, n_rows: int = FEW_ROWS, genes: Ints | None = None) -> Block:
        """Give the counts, as sequenced, of the rows that `MatrixSummary.take` samples."""
        matrix = self.as_sequenced if genes is None else self.as_sequenced.select(genes)
        rows, block = self.holder.take(n_rows, matrix.genes)
        return matrix.scaling[rows](block)

    def spot_checks(self) -> Ints:
        """Give one count of each cell, which a fit stores so that later steps know these counts."""
        rows, names = self.holder.rows, self.holder.source.var_names
        counts = self.matrix.scaling.of_each_row(rows.picked)
        return make_spot_checks(names, rows.picked_gene.astype(int), counts)

    def compare_with_spot_checks(self) -> Comparison:
        """Tell whether these are the counts of the stored fit."""
        counts = self.matrix.scaling.of_each_row(self.holder.rows.at_spot_check)
        return compare_spot_checks(self.holder.spot_checks, self.holder.spot_checked_genes, counts)

    def behind(
        self,
        kind: Kind,
        divisor: Floats | None,
        *,
        log: RowScaling | None = None,
        removed: Removed = Removed(),  # noqa: B008 (it is a tuple)
        written_by: str | None = None,
    ) -> Self:
        """Say what was done to these counts to give the matrix that the caller asked about."""
        return replace(
            self, kind=kind, divisor=divisor, log=log, removed=removed, written_by=written_by
        )

    def select(self, genes: Ints) -> Self:
        """Keep the features at these positions, without summing the depths anew.

        If none of them is a gene, `depth` becomes that of the first kind that is left.
        """
        others = [kind._replace(features=kind.features[genes]) for kind in self.other_kinds]
        others = [kind for kind in others if kind.features.any()]
        has_no_genes = bool(others) and sum(kind.features.sum() for kind in others) == genes.size
        return replace(
            self,
            depth=others[0].depth if has_no_genes else self.depth,
            other_kinds=tuple(others[1:] if has_no_genes else others),
            matrix=self.matrix.select(genes),
            gene_names=None if self.gene_names is None else self.gene_names[genes],
            read_profile=None if self.read_profile is None else self.read_profile[genes],
        )

    def take(self, rows: Ints) -> Self:
        """Keep the counts and depths of these ascending rows, as one CSR matrix in memory."""
        matrix = open_matrix(self.matrix.gather(rows), "", n_jobs=self.matrix.n_jobs)
        others = tuple(kind._replace(depth=kind.depth[rows]) for kind in self.other_kinds)
        return replace(self, matrix=matrix, depth=self.depth[rows], other_kinds=others)


def as_it_is(summary: MatrixSummary) -> Counts:
    """Take the values of a matrix for the counts, and its row sums for the depths."""
    return Counts(
        matrix=summary.matrix,
        gene_names=summary.source.var_names,
        totals=summary.rows.total,
        is_integer=summary.rows.is_integer,
        holder=summary,
        source=summary.source,
        depth=summary.rows.total,
    )


def rescaled(summary: MatrixSummary, scaling: RowScaling, totals: Floats) -> Counts:
    """Take what `scaling` makes of a matrix for the counts. They add up to `totals`."""
    matrix = summary.matrix.scaled_by(scaling)
    return replace(
        as_it_is(summary), matrix=matrix, totals=totals, depth=totals, is_integer=scaling.whole
    )


def undone(summary: MatrixSummary, scaling: RowScaling, totals: Floats) -> Counts:
    """Do the same for a matrix that was normalised, and perhaps logged."""
    counts = rescaled(summary, scaling, totals)
    if scaling.log_base is None:
        return counts.behind("normalised", scaling.factor)
    log = RowScaling(log_base=scaling.log_base, damping=scaling.damping)
    return counts.behind("logged", scaling.factor, log=log)
