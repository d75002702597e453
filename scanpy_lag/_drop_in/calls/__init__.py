"""How a wrapper reads a call, and when it hands the call back to scanpy: see `tables.py`."""
