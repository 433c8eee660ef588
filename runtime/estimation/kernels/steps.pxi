# One step of each filter, as in reference.py. A function that returns False has met something unusual, and
# the reference then does that step, with all its safeguards.

cdef struct Rings:
    int n, m, rows
    long long start, evidence_slots, belief_slots
    double diverged, ceiling, applied_probability
    bint correlated
    # The system. With correlated noise, J, A - J C and Q - J N' are for a reading with every component.
    const double *A
    const double *C
    const double *Q
    const double *R
    const double *J
    const double *decorrelated_A
    const double *decorrelated_Q
    const double *gains
    const double *turns  # NULL if no output is an angle
    const double *outlying
    # Evidence
    double *readings
    long long *counts
    double *drive
    double *applied
    unsigned char *heard
    # Beliefs
    const double *x0
    const double *P0
    double *x
    double *P
    double *innovations
    # Scratch, each large enough for any matrix here
    double *T
    double *CP
    double *S
    double *K
    double *U
    double *some_C
    double *some_R
    double *some_K


cdef struct Reading:
    int m
    const double *y
    const double *C
    const double *R
    const double *K


cdef enum:
    MOST = 64  # limits.DIMENSION

cdef double MAGNITUDE = limits.MAGNITUDE
cdef double CANCELLATION = reference.CANCELLATION


cdef inline int count_present(int m, const double* y) noexcept nogil:
    cdef int i, count = 0
    for i in range(m):
        count += y[i] == y[i]
    return count


cdef Reading present(Rings* r, const double* y, const double* K, double* kept) noexcept nogil:
    """The components that are there, with their rows of C and R and their columns of K."""
    cdef int i, j, row = 0, column, n = r.n, m = r.m, count = count_present(m, y)
    if count == m:
        return Reading(m, y, r.C, r.R, K)
    for i in range(m):
        if y[i] == y[i]:
            kept[row] = y[i]
            copy(n, r.C + i * n, r.some_C + row * n)
            column = 0
            for j in range(m):
                if y[j] == y[j]:
                    r.some_R[row * count + column] = r.R[i * m + j]
                    column += 1
            for j in range(n if K != NULL else 0):
                r.some_K[j * count + row] = K[j * m + i]
            row += 1
    if K != NULL:
        K = r.some_K
    return Reading(count, kept, r.some_C, r.some_R, K)


cdef const double* unwrapped(Rings* r, const double* y, const double* x, double* moved) noexcept nogil:
    cdef int i
    product(True, 1, r.m, r.n, y, -1, x, r.C, moved)
    for i in range(r.m):
        moved[i] = y[i] - r.turns[i] * rint(moved[i] / r.turns[i]) if r.turns[i] else y[i]
    return moved


cdef inline void coast(Rings* r, int n, const double* A, const double* Q, const double* before,
                       double* P) noexcept nogil:
    product(False, n, n, n, NULL, 1, A, before, r.T)
    product(True, n, n, n, Q, 1, r.T, A, P)
    symmetrise(n, P)


cdef inline bint is_sound(Rings* r, int n, int i, const double* x, const double* P) noexcept nogil:
    return P[i * n + i] < r.ceiling and fabs(x[i]) < MAGNITUDE


cdef inline bint predict(Rings* r, int n, long long slot, const double* x_before, const double* P_before,
                         double* x, double* P) noexcept nogil:
    """`slot` holds the evidence of the step before."""
    cdef int i, j, m = r.m
    cdef const double* drive = r.drive + slot * n
    cdef const double* y = r.readings + slot * r.rows * m
    cdef double applied = r.applied[slot], doubt = 0
    cdef bint decorrelate = r.correlated and r.counts[slot] > 0
    if applied < 0 or (decorrelate and count_present(m, y) < m):
        return False
    cdef const double* A = r.decorrelated_A if decorrelate else r.A
    if applied != applied:
        applied = r.applied_probability
        doubt = applied * (1 - applied)
    product(True, 1, n, n, NULL, 1, x_before, r.A, x)
    for i in range(n):
        x[i] += applied * drive[i]
    if decorrelate:
        product(True, 1, m, n, y, -1, x_before, r.C, r.U)
        product(True, 1, n, m, x, 1, r.U, r.J, x)
    coast(r, n, A, r.decorrelated_Q if decorrelate else r.Q, P_before, P)
    if doubt > 0:
        for i in range(n):
            for j in range(n):
                P[i * n + j] += doubt * (drive[i] * drive[j])
    for i in range(n):
        if not is_sound(r, n, i, x, P):
            return False
    return True


cdef inline bint innovation_covariance(Rings* r, int n, int m, Reading* reading, const double* P) noexcept nogil:
    """Given C P in CP, leaves the factors of C P C' + R in S."""
    product(True, m, m, n, reading.R, 1, r.CP, reading.C, r.S)
    return factorise(m, r.S)


cdef inline void best_gain(Rings* r, int n, int m) noexcept nogil:
    cdef int i, j
    copy(m * n, r.CP, r.U)
    solve(m, r.S, n, r.U)
    for i in range(n):
        for j in range(m):
            r.K[i * m + j] = r.U[j * n + i]


cdef inline bint joseph(Rings* r, int n, int m, Reading* reading, const double* K, double* P) noexcept nogil:
    """Given C P in CP. With T = (I - K C) P, the result is T - (T C' - K R) K', which has no n^3 product."""
    cdef int i
    cdef double before[MOST]
    for i in range(n):
        before[i] = P[i * n + i]
    product(False, n, n, m, P, -1, K, r.CP, r.T)
    product(True, n, m, n, NULL, 1, r.T, reading.C, r.U)
    product(False, n, m, m, r.U, -1, K, reading.R, r.U)
    product(True, n, n, m, r.T, -1, r.U, K, P)
    symmetrise(n, P)
    for i in range(n):
        if not P[i * n + i] * CANCELLATION >= before[i]:
            return False
    return True


cdef inline bint update(Rings* r, int n, int m, Reading* reading, bint judged, double* x, double* P,
                        double* innovations) noexcept nogil:
    """With the reading's own gain if it has one, and then with no inverse unless it is `judged`."""
    cdef double surprise[MOST]
    cdef double scratch[MOST]
    cdef double squared
    cdef const double* K = reading.K
    product(True, 1, m, n, reading.y, -1, x, reading.C, surprise)
    product(False, m, n, n, NULL, 1, reading.C, P, r.CP)
    if judged:
        if not innovation_covariance(r, n, m, reading, P):
            return False
        squared = normalised(m, r.S, surprise, scratch)
        if squared > r.outlying[m]:
            return False
        innovations[0] += squared
        innovations[1] += m
    if K == NULL:
        best_gain(r, n, m)
        K = r.K
    product(True, 1, n, m, x, 1, surprise, K, x)
    return joseph(r, n, m, reading, K, P)


cdef inline bint sized_step(Rings* r, int n, long long step, const double* gain, bint judged) noexcept nogil:
    cdef long long slot = step % r.belief_slots, known = step % r.evidence_slots, row
    cdef long long earlier = (slot or r.belief_slots) - 1
    cdef double* x = r.x + slot * n
    cdef double* P = r.P + slot * n * n
    cdef double* innovations = r.innovations + slot * 2
    cdef double kept[MOST]
    cdef double moved[MOST]
    cdef const double* y
    cdef Reading reading
    cdef bint done
    if step == r.start:
        copy(n, r.x0, x)
        copy(n * n, r.P0, P)
    elif not predict(r, n, (known or r.evidence_slots) - 1, r.x + earlier * n, r.P + earlier * n * n, x, P):
        return False
    innovations[0] = innovations[1] = 0
    for row in range(r.counts[known]):
        y = r.readings + (known * r.rows + row) * r.m
        reading = present(r, y if r.turns == NULL else unwrapped(r, y, x, moved), gain, kept)
        if reading.m == 1:
            done = update(r, n, 1, &reading, judged, x, P, innovations)
        elif reading.m == 2:
            done = update(r, n, 2, &reading, judged, x, P, innovations)
        else:
            done = reading.m == 0 or update(r, n, reading.m, &reading, judged, x, P, innovations)
        if not done:
            return False
    return True


cdef extern from *:
    """
    #ifdef __GNUC__
    #define FLATTENED __attribute__((flatten))
    #else
    #define FLATTENED
    #endif
    """
    # As a return type, it asks the compiler to inline every call within the function.
    ctypedef int flattened "FLATTENED int"


cdef flattened filter_step(Rings* r, long long step, const double* gain, bint judged) noexcept nogil:
    """Rewrite the checkpoint of `step`, with `gain` or if that is NULL with the Kalman gain."""
    if r.n == 2:
        return sized_step(r, 2, step, gain, judged)
    if r.n == 3:
        return sized_step(r, 3, step, gain, judged)
    if r.n == 4:
        return sized_step(r, 4, step, gain, judged)
    if r.n == 6:
        return sized_step(r, 6, step, gain, judged)
    return sized_step(r, r.n, step, gain, judged)
