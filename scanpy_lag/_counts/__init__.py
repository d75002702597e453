"""Which counts and depths lie behind a matrix, and what else was done to it.

Every step asks `origin.origin_of` once. It may import `_store` and all below that.
"""
