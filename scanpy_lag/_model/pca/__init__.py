"""Depth-aware PCA. It may import `fit` and all below that."""
