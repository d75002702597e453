"""All that is known of the formats of earlier releases."""

#: In a saved prior of releases 0.4 and 0.5, these described the cells for `sl.pp.log1p(prior=)`.
RETIRED_PRIOR_COLUMNS = ("typical_depth", "normalised_to")
