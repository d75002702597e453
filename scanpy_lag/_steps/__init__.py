"""The road that the public functions share: find the counts, get a prior, compute, store.

It may import `_store` and every folder below that.
"""
