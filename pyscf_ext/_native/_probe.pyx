# dispatch: isa
"""Marks the instruction sets that were built, and reports the width each was compiled for."""

from pyscf_ext._native.simd cimport VLEN

cdef extern from *:
    """
    #ifndef FALLBACK_BUILD
    #define FALLBACK_BUILD 0
    #endif
    """
    const bint FALLBACK_BUILD


def vector_length():
    return VLEN


def is_fallback():
    return FALLBACK_BUILD
