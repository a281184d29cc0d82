"""Occupation strings, against PySCF's."""

import subprocess
import sys
from math import comb

import numpy as np
import pytest
from pyscf.fci import cistring

from pyscf_ext.fci.space import _strings


@pytest.mark.parametrize("norb, n", [(1, 0), (6, 3), (7, 7), (20, 4), (65, 2), (70, 69)])
def test_strings_are_in_pyscfs_order(norb, n):
    occupied = _strings.occupations(norb, n)
    np.testing.assert_array_equal(occupied, cistring.gen_occslst(range(norb), n))
    np.testing.assert_array_equal(_strings.address(occupied), np.arange(comb(norb, n)))


def test_strings_load_without_the_solver_or_mpi():
    code = (
        "import sys, pyscf_ext.fci.space; assert 'pyscf_ext.fci._solver' not in sys.modules;"
        "pyscf_ext.fci.FCI; assert 'mpi4py' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
