"""From a gene's points to its prior. It may import `values` and all below that."""
