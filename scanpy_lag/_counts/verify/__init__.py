"""Verify that a matrix still is what some counts give, row by row or gene by gene."""
