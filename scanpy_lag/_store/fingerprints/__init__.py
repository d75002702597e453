"""Small records by which we know counts, priors and results again."""
