"""Tests of groups, on cells or on samples. `rank.py` chooses the test and stores its result."""
