"""One way to read counts from a matrix, and how they would give the matrix of a step."""

from dataclasses import dataclass
from typing import NamedTuple

from .._model.block_matrix import BlockMatrix
from .._model.row_scaling import RowScaling
from .._model.types import Block, Floats, Ints
from .summary import MatrixSummary


class Removed(NamedTuple):
    """The columns of obs whose effect has been taken out of a matrix."""

    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    #: The keys of `combat`.
    batches: tuple[str, ...] = ()


@dataclass(frozen=True)
class CountsCandidate:
    place: MatrixSummary
    totals: Floats
    whole: bool
    scaling: RowScaling = RowScaling()  # noqa: RUF009 (it is frozen)
    #: For `.raw`: the positions of the object's own genes.
    genes: Ints | None = None
    #: The rows whose counts could as well be a multiple of those given.
    unsure: Ints | None = None
    #: What the step's matrix shows: its rows' divisor, a log, and corrections.
    divisor: Floats | None = None
    logged: bool = False
    removed: Removed = Removed()  # noqa: RUF009 (it is a tuple)
    #: False if these counts are taken although they do not reproduce the step's matrix.
    reproduces: bool = True

    @property
    def counts(self) -> BlockMatrix:
        counts = self.place.matrix.scaled_by(self.scaling)
        return counts if self.genes is None else counts.select(self.genes)

    def take(self, n: int, genes: Ints | None = None) -> Block:
        """Give the counts of the rows that `MatrixSummary.take` reads."""
        if self.genes is not None:
            genes = self.genes if genes is None else self.genes[genes]
        rows, block = self.place.take(n, genes)
        return self.scaling[rows](block)


def as_it_is(survey: MatrixSummary) -> CountsCandidate:
    return CountsCandidate(survey, survey.rows.total, survey.rows.whole)


def undone(
    survey: MatrixSummary, scaling: RowScaling, totals: Floats, unsure: Ints | None = None
) -> CountsCandidate:
    """Read a matrix that was normalised, and perhaps logged."""
    logged = scaling.log_base is not None
    return CountsCandidate(
        survey, totals, scaling.whole, scaling, None, unsure, scaling.factor, logged
    )
