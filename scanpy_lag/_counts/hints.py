"""What earlier steps left in obs and uns about a matrix. A hint is verified before it is used."""

from dataclasses import dataclass
from typing import Self

from .._input.depth import Depth, usual_depths
from .._input.source import Source
from .._model.types import Floats
from .._store.corrections import read_damping, read_log_base, read_size_factor
from .._store.fingerprints.cells import Comparison, compare_spot_checks
from .._store.fit_fields import CellFields, read_cell_fields
from .._store.fit_record import FitRecord, read_record
from .candidate import CountsCandidate
from .summary import MatrixSummary


@dataclass(frozen=True)
class Hints:
    key: str
    #: The stored fit's entry in uns, and its columns of obs. A join may have left either alone.
    record: FitRecord | None
    cells: CellFields | None
    #: What the import noted that each row was divided by.
    size_factor: Floats | None
    #: What was noted of the log: its base, and the damping of each row if the log is ours.
    log_base: float | None
    damping: Floats | None
    #: The `depth_key` of this call.
    user_depth: Depth | None
    #: The columns that often hold library sizes, such as obs["total_counts"].
    depth_columns: list[Floats]
    n_jobs: int | None

    @classmethod
    def read(cls, source: Source, key: str, user_depth: Depth | None, n_jobs: int | None) -> Self:
        """Read the hints of the fit under `key`. A bare matrix has none but `user_depth`."""
        adata = source.adata
        return cls(
            key=key,
            record=None if adata is None else read_record(adata, key),
            cells=None if adata is None else read_cell_fields(adata, key),
            size_factor=read_size_factor(adata),
            log_base=read_log_base(adata),
            damping=read_damping(adata),
            user_depth=user_depth,
            depth_columns=usual_depths(source),
            n_jobs=n_jobs,
        )

    @property
    def stored_depths(self) -> list[Floats]:
        """The library sizes of the stored fit, as a list that is empty if there are none."""
        return [] if self.cells is None else [self.cells.library_size]

    def summarise(self, source: Source) -> MatrixSummary:
        """Look at a matrix of the object, and at the entries that the spot checks name."""
        spot_checks = None if self.cells is None else self.cells.spot_check
        return MatrixSummary(source, self.n_jobs, spot_checks)

    def compare_with_stored_fit(self, candidate: CountsCandidate) -> Comparison:
        """Tell whether these are the counts of the stored fit."""
        if candidate.written_by == self.key:
            return "same"
        spot_checks = None if self.cells is None else self.cells.spot_check
        counts = candidate.scaling.of_each_row(candidate.summary.rows.at_spot_check)
        return compare_spot_checks(spot_checks, candidate.summary.spot_checked_genes, counts)
