"""One search for the counts and depths behind a matrix: what was asked, and what is at hand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from .._input.source import Source
from .._messages import RefusalError
from .._model.types import Ints
from .advice.refusals import require_counts
from .hints import Hints
from .kept import KeptCounts
from .policies import Policy
from .summary import MatrixSummary

ValueKind = Literal["auto", "counts", "reads", "rates"]


@dataclass(frozen=True, kw_only=True)
class Search:
    #: The matrix that the caller asked about.
    summary: MatrixSummary
    policy: Policy
    hints: Hints
    kept: KeptCounts
    #: What the user says the values are: the `values` argument of `latent_log`.
    values: ValueKind
    #: Whether the user's `target_sum` says that depths are not in counts, but in millions, say.
    depths_in_own_unit: bool
    #: The genes that the step will use, in which a scaled matrix is verified. None for all.
    genes: Ints | None

    @property
    def source(self) -> Source:
        return self.summary.source

    @property
    def takes_values_as_they_are(self) -> bool:
        """Whether the user has said what the values are, so that no transform is looked for."""
        if self.values == "counts":  # but an X that the import transformed is not the counts
            return not self.policy.accepts_scaled
        return self.values == "rates"

    @cached_property
    def objection(self) -> RefusalError | None:
        """Why the values cannot be counts as they stand, or None. Mere doubts draw a warning."""
        try:
            require_counts(self.summary, self.hints.user_depth, self.values, self.policy)
        except RefusalError as refusal:
            return refusal
        return None
