"""From counts to a few weighted points a gene. It may import `kernels` and the shared types."""
