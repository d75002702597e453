"""The test whose replicates are samples, such as donors, and not cells.

`sums` adds up the cells of each library, `composition` corrects their depths, and `pseudobulks`
merges the libraries of a sample. `outliers` finds the counts to leave out, and `regression` fits
each gene. `null_residuals` says how much the gene varies, and `moderation` turns the fits into
p-values. `contrast` runs these steps in order.
"""
