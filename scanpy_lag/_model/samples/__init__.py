"""The test whose replicates are samples, such as donors, and not cells.

`sums` adds up the cells of each library, `composition` corrects their depths, and `pseudobulks`
merges the libraries of a sample. `outliers` finds the counts to leave out. `regression` fits each
gene at one dispersion, and `profiles` at several. `moderation` says how likely each of those is,
which gives the p-values. `contrast` runs these steps in order.
"""
