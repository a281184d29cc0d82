"""The integrals of NDDO: exact formulas, their tables, and the kernels that sum them."""
