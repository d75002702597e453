"""Read and check what the user passed: the matrix, columns of obs and var, and plain arguments.

Start with `source.py`. This folder may import `_matrix`, `_messages` and `_model`.
"""
