# The notes that a smoother needs of each step, and its backward pass, as in reference.py.

cdef double SMOOTHING_CANCELLATION = reference.SMOOTHING_CANCELLATION


cdef inline void add_across(int rows, int columns, int inner, const double* a, const double* b, double* out) noexcept nogil:
    """out += a' b."""
    cdef int i, j, k
    for k in range(inner):
        for i in range(rows):
            for j in range(columns):
                out[i * columns + j] += a[k * rows + i] * b[k * columns + j]


cdef void take_notes(Rings* r, int n, int m, const double* C, const double* K, const double* surprise) noexcept nogil:
    """Given the factors of C P C' + R in S."""
    product(False, m, n, n, NULL, 1, C, r.notes, r.T)
    copy(m * n, r.T, r.U)
    solve(m, r.S, n, r.U)
    add_across(n, n, m, r.T, r.U, r.notes + n * n)
    add_across(1, n, m, surprise, r.U, r.notes + 2 * n * n)
    product(False, n, n, m, r.notes, -1, K, r.T, r.notes)


cdef long long smooth_back(Rings* w, double* x, double* P, double* notes, double* r, double* N, long long step,
                           long long known_from) noexcept nogil:
    cdef int i, n = w.n, size = n * n
    cdef double* M
    cdef double* before
    while step > known_from:
        M, before = notes + step * (2 * size + n), P + (step - 1) * size
        product(False, 1, n, n, M + 2 * size, 1, r, M, w.U)
        copy(n, w.U, r)
        product(False, n, n, n, NULL, 1, N, M, w.T)
        copy(size, M + size, N)
        add_across(n, n, n, M, w.T, N)
        symmetrise(n, N)
        copy(size, N, M + size)
        copy(n, r, M + 2 * size)
        product(False, n, n, n, NULL, 1, before, N, w.T)
        product(False, n, n, n, before, -1, w.T, before, w.U)
        for i in range(n):
            if not w.U[i * n + i] * SMOOTHING_CANCELLATION >= before[i * n + i]:
                return step
        product(False, 1, n, n, x + (step - 1) * n, 1, r, before, x + (step - 1) * n)
        copy(size, w.U, before)
        symmetrise(n, before)
        step -= 1
    return step
