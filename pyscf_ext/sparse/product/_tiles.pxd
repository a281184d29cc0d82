from libc.stdint cimport int16_t, int32_t, int64_t, uint32_t, uint64_t


cdef extern from "_tiles.h" nogil:
    enum:
        TILE
        GROUP
        AHEAD

    ctypedef struct Task:
        const void *b
        int32_t tile
        int32_t factor

    ctypedef struct Factor:
        const double *exact
        const float *rounded
        int64_t inner
        int cut

    ctypedef struct Entry:
        const void *source
        int32_t tile
        int32_t level

    ctypedef struct Arc:
        const uint32_t *position
        uint32_t start
        uint32_t width

    int64_t list_tiles(const Entry *e, int floor, int cut, const int16_t *bonus, Arc arc,
                       int32_t first, int32_t factor, const float *copy, int64_t step,
                       Task *tasks)
    void run_double(int64_t m, const Task *tasks, int64_t count, const Factor *factors,
                    const int32_t *slot, const int32_t *strides, double *sums)
    void run_float(int64_t m, const Task *tasks, int64_t count, const Factor *factors,
                   const int32_t *slot, const int32_t *strides, float *sums)
    void run_packed_double(int64_t m, const Task *tasks, int64_t count, const Factor *factors,
                           const int32_t *slot, const int32_t *strides, double *sums)
    void run_packed_float(int64_t m, const Task *tasks, int64_t count, const Factor *factors,
                          const int32_t *slot, const int32_t *strides, float *sums)
    void scale_floats(float *out, const float *x, int64_t n, float scale, float tiny)
    double sum_squares(const double *x, int64_t n)
    void round_to_float(float *out, const double *x, int64_t n, double scale, float tiny)
    void drain_double(double *out, int64_t stride, double *sums, int64_t m, double scale)
    void drain_float(double *out, int64_t stride, float *sums, int64_t m, double scale)
    void prefetch(const void *address)
    int level_of(double square)
    int64_t claim(int64_t *counter, int64_t amount)
    int lowest_bit "__builtin_ctzll"(uint64_t word)
