"""Tests of groups, on cells or on samples, as scanpy's record. It may import `find_model`."""
