"""From counts to a prior, values, a PCA space and factors. It may import `_store` and below."""
