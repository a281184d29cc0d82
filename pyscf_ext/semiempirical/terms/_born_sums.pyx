# dispatch: isa
"""The sums over pairs of the generalised Born model, for the atoms from `first` on.

`xyz` is (3, natm). Each function fills `out`, which has a row for each of those atoms.
"""

from cython.parallel cimport prange
from libc.stdint cimport int64_t


cdef extern from "born.h" nogil:
    const double SERIES_RADII
    double screening_row(const double*, const double*, const double*, double, int64_t, int64_t)
    void screening_gradient_row(
        const double*, const double*, const double*, const double*, double, int64_t, int64_t,
        double*,
    )
    void interaction_row(const double*, const double*, int64_t, int64_t, double*)
    void interaction_gradient_row(
        const double*, const double*, const double*, const double*, int64_t, int64_t, double*
    )


def screening(
    const double[:, ::1] xyz, const double[:, ::1] data, double widest, int64_t first,
    double[:, ::1] out, int threads,
):
    """The integrals over other atoms' spheres; `data` has the atomic and the screening radii.

    With a third row of weights, the gradient of the weighted sum of these integrals.
    """
    cdef int64_t k, n = xyz.shape[1]
    cdef double reach2 = (SERIES_RADII * widest) * (SERIES_RADII * widest)
    for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        if data.shape[0] == 2:
            out[k, 0] = screening_row(&xyz[0, 0], &data[0, 0], &data[1, 0], reach2, n, first + k)
        else:
            screening_gradient_row(
                &xyz[0, 0], &data[0, 0], &data[1, 0], &data[2, 0], reach2, n, first + k, &out[k, 0]
            )


def interaction(
    const double[:, ::1] xyz, const double[:, ::1] data, int64_t first, double[:, ::1] out,
    int threads,
):
    """Rows of the matrix 1 / f; `data` has the Born radii.

    With two more rows p and q, the derivatives of p . (1 / f) . q by each position and radius.
    """
    cdef int64_t k, n = xyz.shape[1]
    for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        if data.shape[0] == 1:
            interaction_row(&xyz[0, 0], &data[0, 0], n, first + k, &out[k, 0])
        else:
            interaction_gradient_row(
                &xyz[0, 0], &data[0, 0], &data[1, 0], &data[2, 0], n, first + k, &out[k, 0]
            )
