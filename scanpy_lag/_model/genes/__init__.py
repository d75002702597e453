"""Statistics of genes: variation and markers. It may import `fit` and all below that."""
