"""Tools: marker genes, conditions and correlations. It may import `_prior` and all below that."""

from ._compare_conditions import compare_conditions
from ._gene_correlation import gene_correlation
from ._rank_genes_groups import rank_genes_groups

__all__ = ["compare_conditions", "gene_correlation", "rank_genes_groups"]
