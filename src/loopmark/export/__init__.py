"""A design as a C library."""
