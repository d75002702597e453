"""Cell states that batches share, and each gene's batch effects within them."""
