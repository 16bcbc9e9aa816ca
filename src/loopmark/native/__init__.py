"""What the compiled kernels are written with: Numba settings, C-like structs and SIMD vectors."""
