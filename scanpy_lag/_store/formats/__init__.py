"""What is written to an AnnData or a table, in every version.

It may import the rest of `_store`.
"""
