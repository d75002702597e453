"""The wrappers that `scanpy_lag.scanpy` puts in the place of scanpy's functions.

Start with `calls/tables.py`, which says what each wrapper does with each argument. This folder may
import the public functions and all below them.
"""
