"""Any container in as blocks of rows, dense values out. It may import `_checks` and `_model`."""
