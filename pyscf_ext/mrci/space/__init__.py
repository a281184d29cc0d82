"""Restricted spaces: their strings, determinants and spin-adapted functions."""
