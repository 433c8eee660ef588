# Dense arithmetic on row-major arrays. Everything is inline, so that a caller with constant sizes gets
# unrolled loops. Large products go to BLAS.

ctypedef void (*Gemm)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*,
                      int*) noexcept nogil

cdef enum:
    LARGE = 1000  # multiplications from which a call to BLAS pays
    SMALL = 16  # numbers in a result that the registers can hold

cdef extern from *:
    """
    #ifdef __GNUC__
    #define is_constant(value) __builtin_constant_p(value)
    #else
    #define is_constant(value) 0
    #endif
    """
    bint is_constant(int value) nogil

cdef Gemm gemm = NULL


cdef void load_blas() except *:
    """Only for a large model, since SciPy adds half as much again to a small node's memory."""
    global gemm
    if gemm == NULL:
        from scipy.linalg.cython_blas import __pyx_capi__ as routines
        gemm = <Gemm>PyCapsule_GetPointer(routines["dgemm"], PyCapsule_GetName(routines["dgemm"]))


cdef void blas_product(bint transposed, int rows, int columns, int inner, double scale, const double* a,
                       const double* b, double keep, double* out) noexcept nogil:
    # BLAS is column-major, so it is asked for the transpose: out' = b' a'.
    cdef char first = b'T' if transposed else b'N', second = b'N'
    cdef int stride = inner if transposed else columns
    gemm(&first, &second, &columns, &rows, &inner, &scale, <double*>b, &stride, <double*>a, &inner, &keep, out,
         &columns)


cdef inline void product(bint transposed, int rows, int columns, int inner, const double* start, double scale,
                         const double* a, const double* b, double* out) noexcept nogil:
    """out = start + scale a b, or with b' if `transposed`. `start` may be NULL, or `out` itself."""
    cdef int i, j, k
    cdef double total
    cdef double sums[SMALL]
    if rows * columns * inner >= LARGE and gemm != NULL:
        if start != NULL and start != out:
            copy(rows * columns, start, out)
        blas_product(transposed, rows, columns, inner, scale, a, b, start != NULL, out)
        return
    if is_constant(rows * columns * inner) and rows * columns <= SMALL:
        # In a space of its own it cannot overlap the factors, so the compiler may work on several sums at once.
        for i in range(rows):
            for k in range(inner):
                for j in range(columns):
                    total = a[i * inner + k] * (b[j * inner + k] if transposed else b[k * columns + j])
                    sums[i * columns + j] = sums[i * columns + j] + total if k else total
        for i in range(rows * columns):
            sums[i] = scale * sums[i] + start[i] if start != NULL else scale * sums[i]
        copy(rows * columns, sums, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = a[i * inner] * (b[j * inner] if transposed else b[j])
            for k in range(1, inner):
                total += a[i * inner + k] * (b[j * inner + k] if transposed else b[k * columns + j])
            out[i * columns + j] = scale * total + start[i * columns + j] if start != NULL else scale * total


cdef inline void copy(int size, const double* source, double* target) noexcept nogil:
    memcpy(target, source, size * sizeof(double))


cdef inline void symmetrise(int n, double* P) noexcept nogil:
    cdef int i, j
    for i in range(n):
        for j in range(i):
            P[i * n + j] = P[j * n + i] = (P[i * n + j] + P[j * n + i]) * 0.5


cdef inline bint factorise(int m, double* S) noexcept nogil:
    """S = L D L' in place, with L below the diagonal and 1 / D on it. False if S is near singular."""
    cdef int i, j, k
    cdef double total
    for i in range(m):
        for j in range(i):  # above the diagonal goes L D
            total = S[i * m + j]
            for k in range(j):
                total -= S[k * m + i] * S[j * m + k]
            S[j * m + i] = total
            S[i * m + j] = total * S[j * m + j]
        total = S[i * m + i]
        for k in range(i):
            total -= S[k * m + i] * S[i * m + k]
        if not total > 1e-12 * S[i * m + i] or not total > 1e-300:
            return False
        S[i * m + i] = 1 / total
    return True


cdef inline void solve(int m, const double* factors, int columns, double* right) noexcept nogil:
    """right = S^-1 right."""
    cdef int i, j, k
    cdef double factor
    for i in range(m):
        for k in range(i):
            factor = factors[i * m + k]
            for j in range(columns):
                right[i * columns + j] -= factor * right[k * columns + j]
    for i in range(m - 1, -1, -1):
        factor = factors[i * m + i]
        for j in range(columns):
            right[i * columns + j] *= factor
        for k in range(i + 1, m):
            factor = factors[k * m + i]
            for j in range(columns):
                right[i * columns + j] -= factor * right[k * columns + j]


cdef inline double normalised(int m, const double* factors, const double* vector, double* scratch) noexcept nogil:
    """vector' S^-1 vector."""
    cdef int i, k
    cdef double total = 0, part
    for i in range(m):
        part = vector[i]
        for k in range(i):
            part -= factors[i * m + k] * scratch[k]
        scratch[i] = part
        total += part * part * factors[i * m + i]
    return total
