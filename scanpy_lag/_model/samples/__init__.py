"""The test whose units are samples: their sums, a count model, and moderated variances."""
