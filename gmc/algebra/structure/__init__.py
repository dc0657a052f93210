"""Kronecker products, blocks and slices: as written, in the normal form, and opened by rewrites."""
