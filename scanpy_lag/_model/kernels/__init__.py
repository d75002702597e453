"""What the compiled functions (kernels) are built from: numba, SIMD, exp and log, and threads."""
