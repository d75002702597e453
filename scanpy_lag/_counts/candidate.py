"""One way to read counts from a matrix, and what turned them into the matrix of a step."""

from dataclasses import dataclass
from typing import NamedTuple

from .._input.source import Source
from .._model.block_matrix import BlockMatrix
from .._model.row_scaling import RowScaling
from .._model.types import Block, Floats, Ints
from .summary import MatrixSummary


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


@dataclass(frozen=True, kw_only=True)
class CountsCandidate:
    #: The matrix from which the counts are read, and what turns its values into them.
    summary: MatrixSummary
    scaling: RowScaling = RowScaling()  # noqa: RUF009 (it is frozen)
    #: If that matrix is `.raw`: the positions of the object's own genes in it.
    genes: Ints | None = None
    #: The sum of each cell's counts.
    totals: Floats
    is_integer: bool
    #: The cells whose counts could as well be a multiple of those given.
    unsure: Ints | None = None
    #: If the counts were computed in a way that nothing verifies: what a user must know of them.
    doubt: str | None = None

    #: What was done to the counts to give the step's matrix: each row was divided by this, then
    #: perhaps logged, and then perhaps corrected. None if the rows were not divided.
    divisor: Floats | None = None
    logged: bool = False
    removed: Removed = Removed()  # noqa: RUF009 (it is a tuple)
    #: If the step's matrix is just the counts, divided and perhaps logged: what undoes that log.
    log: RowScaling | None = None
    #: If the step's matrix holds values that this package wrote: the key of their fit. It is
    #: not among `fit_keys` if a later fit has replaced that one.
    written_by: str | None = None
    #: False if these counts are taken although they do not reproduce the step's matrix.
    reproduces: bool = True

    @property
    def holder(self) -> Source:
        """The matrix of the user's from which the counts are read."""
        return self.summary.source

    @property
    def matrix(self) -> BlockMatrix:
        """The counts, in the genes of the step's matrix."""
        counts = self.summary.matrix.scaled_by(self.scaling)
        return counts if self.genes is None else counts.select(self.genes)

    def take(self, n: int, genes: Ints | None = None) -> Block:
        """Give the counts of the `n` rows that `MatrixSummary.take` samples."""
        if self.genes is not None:
            genes = self.genes if genes is None else self.genes[genes]
        rows, block = self.summary.take(n, genes)
        return self.scaling[rows](block)


def as_it_is(summary: MatrixSummary) -> CountsCandidate:
    """Take the values of a matrix for the counts."""
    rows = summary.rows
    return CountsCandidate(summary=summary, totals=rows.total, is_integer=rows.is_integer)


def undone(
    summary: MatrixSummary, scaling: RowScaling, totals: Floats, unsure: Ints | None = None
) -> CountsCandidate:
    """Take the counts that `scaling` makes of a matrix that was normalised, and perhaps logged."""
    return CountsCandidate(
        summary=summary,
        scaling=scaling,
        totals=totals,
        is_integer=scaling.whole,
        unsure=unsure,
        divisor=scaling.factor,
        logged=scaling.log_base is not None,
        log=RowScaling(log_base=scaling.log_base, damping=scaling.damping),
    )
