"""Compiles plain NumPy code: `gmc.jit` and `gmc.multi_dot`."""
