"""From counts and a fitted prior to the values that users get: latent logs, and their errors."""
