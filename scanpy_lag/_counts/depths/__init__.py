"""Which depths a call uses. `sources.py` has the rule, as an ordered list."""
