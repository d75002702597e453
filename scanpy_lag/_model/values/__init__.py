"""From counts and a prior to values. It may import `compress` and all below that."""
