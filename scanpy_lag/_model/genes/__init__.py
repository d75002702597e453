"""Statistics of genes: how much they vary, which groups they mark, and how they correlate."""
