"""Operators on CI vectors: H, S^2 and Lz^2, and their elements between determinants."""
