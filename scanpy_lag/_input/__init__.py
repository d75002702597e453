"""What the user passed, and whether it will do. It may import `_matrix` and all below that."""
