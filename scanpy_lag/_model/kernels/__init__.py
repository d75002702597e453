"""Compilation, SIMD, special functions and threads. It may import `types` and `_settings`."""
