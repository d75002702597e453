"""The test whose replicates are samples, such as donors, and not cells.

`sums` adds up the cells into pseudobulks, `composition` corrects their depths, `regression` fits
each gene, and `moderation` turns the fits into p-values. `contrast` runs these steps in order.
"""
