# dispatch: isa
"""The sums over pairs of the generalised Born model; `born.h` has the layout of their data."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t


cdef extern from "born.h" nogil:
    enum:
        TILE
        SMOOTH_TERMS
        SIZE
        SCREENING
        SCREENING_GRADIENT
        ROUGH_POTENTIAL
        POTENTIAL
        INTERACTION_GRADIENT

    ctypedef struct Node:
        double low[3]
        double high[3]
        double size
        int64_t first
        int64_t tiles

    ctypedef struct Job:
        int kind
        int split
        int64_t n
        const void *data
        const Node *nodes
        double range
        double widest
        double beta2

    void sweep_double(const Job*, const Node*, const Node**, int, double*)
    void sweep_float(const Job*, const Node*, const Node**, int, float*)
    void interaction_row(const double*, int64_t, int64_t, double*)

cdef enum:
    BETWEEN_SIGNALS = 128  # tiles

TILE_ATOMS, MESH_TERMS = TILE, SMOOTH_TERMS
NODE = np.dtype(
    [("low", "f8", 3), ("high", "f8", 3), ("size", "f8"), ("first", "i8"), ("tiles", "i8")]
)
_KINDS = {  # and the rows of their results
    "screening": (SCREENING, 1),
    "screening gradient": (SCREENING_GRADIENT, 3),
    "rough potential": (ROUGH_POTENTIAL, 1),
    "potential": (POTENTIAL, 1),
    "interaction gradient": (INTERACTION_GRADIENT, 4),
}


cdef void set_sizes(Node *nodes, int64_t count, const double *sizes) noexcept nogil:
    """Give each node the largest size of its atoms."""
    cdef Node *node
    cdef int64_t k, i
    for k in range(count - 1, -1, -1):
        node = nodes + k
        if node.tiles > 1:
            node.size = max(node[1].size, node[2 * node[1].tiles].size)
            continue
        node.size = 0
        for i in range(TILE * node.first, TILE * (node.first + 1)):
            node.size = max(node.size, sizes[i])


def sweep(
    str kind, const double[:, ::1] data, tree, const int64_t[::1] leaves, double reach,
    double widest, double beta2, int threads,
):
    """One of the sums, (rows, atoms), over the pairs that `leaves` of the `tree` have with
    themselves and with earlier tiles. It is split if `reach`, the job's range, is finite.
    """
    cdef Job job = Job(
        _KINDS[kind][0], reach < np.inf, data.shape[1], NULL, NULL, reach, widest, beta2
    )
    cdef bint rough = job.kind == ROUGH_POTENTIAL
    cdef int t, width = _KINDS[kind][1]
    cdef int64_t k, done, end, count = leaves.shape[0]
    numbers = np.asarray(data, np.float32 if rough else np.float64)
    result = np.zeros((threads, width, job.n), numbers.dtype)
    cdef const char[::1] source = numbers.reshape(-1).view(np.int8)
    cdef char[:, ::1] out = result.reshape(threads, -1).view(np.int8)
    cdef char[::1] nodes = tree.copy().view(np.int8)
    cdef int64_t[:, ::1] found = np.empty((threads, job.n // TILE + 8), np.int64)
    job.data, job.nodes = &source[0], <Node *>&nodes[0]
    set_sizes(<Node *>&nodes[0], len(tree), &data[SIZE, 0])
    for done in range(0, count, BETWEEN_SIGNALS):
        # A fixed schedule fixes the order of the sums.
        end = min(done + BETWEEN_SIGNALS, count)
        for k in prange(done, end, nogil=True, num_threads=threads, schedule="static", chunksize=1):
            t = threadid()
            if rough:
                sweep_float(&job, job.nodes + leaves[k], <const Node **>&found[t, 0], width,
                            <float *>&out[t, 0])
            else:
                sweep_double(&job, job.nodes + leaves[k], <const Node **>&found[t, 0], width,
                             <double *>&out[t, 0])
        PyErr_CheckSignals()
    return result.sum(axis=0, dtype=np.float64)


def matrix(const double[:, ::1] data, int threads):
    """All of 1 / f."""
    cdef int64_t i, n = data.shape[1]
    result = np.empty((n, n))
    cdef double[:, ::1] out = result
    for i in prange(n, nogil=True, num_threads=threads, schedule="static"):
        interaction_row(&data[0, 0], n, i, &out[i, 0])
    return result
