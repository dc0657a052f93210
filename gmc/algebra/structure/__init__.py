"""Kronecker products, blocks and slices in the normal form, and the rewrites that open them."""
