"""The functions that `scanpy_lag.scanpy` puts in the place of scanpy's, one a file.

It may import the public functions and all below them.
"""
