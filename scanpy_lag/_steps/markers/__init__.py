"""Tests of groups, on cells or on samples.

`rank.py` chooses the test and stores its result as scanpy does. `conditions.py` runs the test on
samples for every cell type, and makes a table of it.
"""
