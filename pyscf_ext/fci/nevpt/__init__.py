"""Strongly contracted NEVPT2. Its public name is `pyscf_ext.fci.NEVPT`."""
