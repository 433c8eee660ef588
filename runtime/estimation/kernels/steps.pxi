# One step of each filter, as in reference.py. A function that returns False has met something unusual, and
# the reference then does that step, with all its safeguards.

cdef struct Rings:
    int n, m, p, rows
    long long start, evidence_slots, belief_slots
    double applied_probability, outlying
    bint correlated, no_prior, has_likelihood, is_wary
    # The system. With correlated noise, J, A - J C and Q - J N' are for a reading with every component.
    const double *A
    const double *B
    const double *C
    const double *Q
    const double *R
    const double *J
    const double *decorrelated_A
    const double *decorrelated_Q
    const double *gains
    const double *turns  # NULL if no output is an angle
    const double *drift
    const double *diverged
    const double *ceiling
    # Evidence
    double *readings
    long long *counts
    double *variances  # NULL until a reading has had its own
    double *inputs
    double *drive
    double *applied
    double *added  # NULL unless a run of many steps has such noise
    unsigned char *heard
    # Beliefs
    const double *x0
    const double *P0
    double *x
    double *P
    double *innovations
    double *leaning
    unsigned char *vague
    double *notes  # NULL unless a smoother needs them
    # Weighing. `surprise` is NULL without it.
    int shown, subject_count
    const double *may_be_wild
    void *subjects
    const double *slack
    const double *wild_chance
    const double *wild_variance
    const double *lurking
    const unsigned char *shows_jumps
    long long *tallies
    double *surprise
    double *risk
    double *extra
    # Doubt, where inputs can be in it. `s` is the number of the playback's states.
    int s
    long long doubt_slots, option_slots
    const double *playback
    const double *options
    long long *doubt_steps
    double *doubt_ring
    double *doubt_scratch
    double *doubt_drive
    double *doubt_added
    double *playing  # that of the step being filtered; NULL unless `look_ahead` has just been called for it
    # Scratch, each large enough for any matrix here
    double *T
    double *CP
    double *S
    double *K
    double *U
    double *some_C
    double *some_R
    double *some_K
    double *own_R
    double *damped_R
    double *root


cdef struct Reading:
    int m
    const double *y
    const double *C
    const double *R
    const double *K


cdef enum:
    MOST = 64  # limits.DIMENSION
    SCORES = 7  # the columns of `innovations`

cdef double MAGNITUDE = limits.MAGNITUDE
cdef double CANCELLATION = reference.CANCELLATION
cdef double MAY_BE_WILD = odds.MAY_BE_WILD


cdef inline int count_present(int m, const double* y) noexcept nogil:
    cdef int i, count = 0
    for i in range(m):
        count += y[i] == y[i]
    return count


cdef Reading present(Rings* r, const double* y, const double* C, const double* R, const double* K,
                     double* kept) noexcept nogil:
    """The components that are there, with their rows of C and R and their columns of K."""
    cdef int i, j, row = 0, column, n = r.n, m = r.m, count = count_present(m, y)
    if count == m:
        return Reading(m, y, C, R, K)
    for i in range(m):
        if y[i] == y[i]:
            kept[row] = y[i]
            copy(n, C + i * n, r.some_C + row * n)
            column = 0
            for j in range(m):
                if y[j] == y[j]:
                    r.some_R[row * count + column] = R[i * m + j]
                    column += 1
            for j in range(n if K != NULL else 0):
                r.some_K[j * count + row] = K[j * m + i]
            row += 1
    if K != NULL:
        K = r.some_K
    return Reading(count, kept, r.some_C, r.some_R, K)


cdef const double* unwrapped(Rings* r, const double* y, const double* C, const double* x, double* moved) noexcept nogil:
    cdef int i
    product(True, 1, r.m, r.n, y, -1, x, C, moved)
    for i in range(r.m):
        moved[i] = y[i] - r.turns[i] * rint(moved[i] / r.turns[i]) if r.turns[i] else y[i]
    return moved


cdef inline void coast(Rings* r, int n, const double* A, const double* Q, const double* before,
                       double* P) noexcept nogil:
    product(False, n, n, n, NULL, 1, A, before, r.T)
    cdef int i
    product(True, n, n, n, Q, 1, r.T, A, P)
    for i in range(n * n if r.added != NULL else 0):
        P[i] += r.added[i]
    symmetrise(n, P)
    if r.notes != NULL:
        copy(n * n, A, r.notes)
        memset(r.notes + n * n, 0, (n + 1) * n * sizeof(double))


cdef inline bint is_sound(Rings* r, int n, int i, const double* x, const double* P) noexcept nogil:
    return P[i * n + i] < r.ceiling[i] and fabs(x[i]) < MAGNITUDE


cdef inline bint predict(Rings* r, int n, long long slot, const double* x_before, const double* P_before,
                         double* x, double* P) noexcept nogil:
    """`slot` holds the evidence of the step before."""
    cdef int i, j, m = r.m
    cdef const double* drive = r.drive + slot * n
    cdef const double* y = r.readings + slot * r.rows * m
    cdef double applied = r.applied[slot], doubt = 0
    cdef bint decorrelate = r.correlated and r.counts[slot] > 0
    if (applied < 0 and r.playing == NULL) or (decorrelate and count_present(m, y) < m):
        return False
    cdef const double* A = r.decorrelated_A if decorrelate else r.A
    if applied != applied:
        applied = r.applied_probability
        doubt = applied * (1 - applied)
    if applied < 0:
        applied, drive = 1, r.doubt_drive
    product(True, 1, n, n, NULL, 1, x_before, r.A, x)
    for i in range(n):
        x[i] = x[i] + applied * drive[i] + r.drift[i]
    if decorrelate:
        product(True, 1, m, n, y, -1, x_before, r.C, r.U)
        product(True, 1, n, m, x, 1, r.U, r.J, x)
    coast(r, n, A, r.decorrelated_Q if decorrelate else r.Q, P_before, P)
    for i in range(n * n if r.playing != NULL else 0):
        P[i] += r.doubt_added[i]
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


cdef bint joseph_by_roots(Rings* r, int n, int m, const double* C, const double* R, const double* K,
                          double* P) noexcept nogil:
    """As F F' + K R K', with F = (I - K C) L and L L' = P. False unless P is far from singular."""
    cdef int i, j, k
    cdef double total
    cdef double* L = r.root
    memset(L, 0, n * n * sizeof(double))
    for i in range(n):
        for j in range(i + 1):
            total = P[i * n + j]
            for k in range(j):
                total -= L[i * n + k] * L[j * n + k]
            if i == j and not total > 1e-4 * P[i * n + i]:
                return False
            L[i * n + j] = sqrt(total) if i == j else total / L[j * n + j]
    product(False, n, n, m, NULL, -1, K, C, r.U)
    for i in range(n):
        r.U[i * n + i] += 1
    product(False, n, n, n, NULL, 1, r.U, L, r.T)
    product(False, n, m, m, NULL, 1, K, R, r.U)
    product(True, n, n, m, NULL, 1, r.U, K, P)
    product(True, n, n, n, P, 1, r.T, r.T, P)
    symmetrise(n, P)
    return True


# Through a pointer, so that it is not copied into every sized step.
cdef bint (*careful_joseph)(Rings*, int, int, const double*, const double*, const double*, double*) noexcept nogil
careful_joseph = joseph_by_roots


cdef inline bint joseph(Rings* r, int n, int m, Reading* reading, const double* K, double* P) noexcept nogil:
    """Given C P in CP. With T = (I - K C) P, the result is T - (T C' - K R) K', which has no n^3 product."""
    cdef int i, j
    cdef double after
    product(False, n, n, m, P, -1, K, r.CP, r.T)
    product(True, n, m, n, NULL, 1, r.T, reading.C, r.U)
    product(False, n, m, m, r.U, -1, K, reading.R, r.U)
    for i in range(n):
        after = r.T[i * n + i]
        for j in range(m):
            after -= r.U[i * m + j] * K[i * m + j]
        if not after * CANCELLATION >= P[i * n + i]:
            return careful_joseph(r, n, m, reading.C, reading.R, K, P)
    product(True, n, n, m, r.T, -1, r.U, K, P)
    symmetrise(n, P)
    return True


cdef bint damp(Rings* r, int m, Reading* reading, double* innovations, const double* whole, const double* surprise,
               const double* variances) noexcept nogil:
    """`whole` is the reading with its blanks. True if any component has been damped."""
    cdef int i, j = 0
    cdef double factors[MOST]
    cdef double nis
    cdef bint any = False
    for i in range(r.m):
        if whole[i] == whole[i]:
            nis = max(fabs(surprise[j]) - r.slack[i], 0.0)
            nis = min(nis * nis / variances[j], 1e100)
            if r.surprise != NULL:
                r.surprise[i] = max(r.surprise[i], nis)
                if nis <= MAY_BE_WILD:
                    innovations[5] += nis
                    innovations[6] += 1
            factors[j], any = sqrt(nis / r.outlying) if nis > r.outlying else 1, any or nis > r.outlying
            j += 1
    if any:
        for i in range(m):
            for j in range(m):
                r.damped_R[i * m + j] = reading.R[i * m + j] * (factors[i] * factors[j])
        reading.R = r.damped_R
    return any


cdef inline bint update(Rings* r, int n, int m, Reading* reading, long long step, const double* whole, bint judged,
                        double* x, double* P) noexcept nogil:
    """With the reading's own gain if it has one, and then with no inverse unless it is `judged`."""
    cdef double surprise[MOST]
    cdef double scratch[MOST]
    cdef double variances[MOST]
    cdef int i
    cdef long long slot = step % r.belief_slots
    cdef double* innovations = r.innovations + slot * SCORES
    cdef const double* K = reading.K
    product(True, 1, m, n, reading.y, -1, x, reading.C, surprise)
    product(False, m, n, n, NULL, 1, reading.C, P, r.CP)
    if judged:
        product(True, m, m, n, reading.R, 1, r.CP, reading.C, r.S)
        for i in range(m if K == NULL else 0):
            variances[i] = r.S[i * m + i]
            r.leaning[slot] += surprise[i] / sqrt(variances[i])
        if not factorise(m, r.S):
            return False
        innovations[0] += normalised(m, r.S, surprise, scratch)
        innovations[1] += m
        for i in range(m if r.has_likelihood else 0):
            innovations[2] -= log(r.S[i * m + i])
        if r.is_wary and damp(r, m, reading, innovations, whole, surprise, variances):
            if not innovation_covariance(r, n, m, reading, P):
                return False
    if K == NULL:
        best_gain(r, n, m)
        K = r.K
        if r.notes != NULL:
            take_notes(r, n, m, reading.C, K, surprise)
    if r.playing != NULL:
        update_playing(r, m, reading.C, K, surprise, reading.K == NULL)
    product(True, 1, n, m, x, 1, surprise, K, x)
    return joseph(r, n, m, reading, K, P)


cdef inline const double* own_noise(Rings* r, long long row) noexcept nogil:
    """The R of one row of `readings`."""
    cdef int i, j, m = r.m
    cdef double own[MOST]
    cdef double factors[MOST]
    if r.variances == NULL:
        return r.R
    for i in range(m):
        own[i] = r.variances[row * m + i]
        own[i] = own[i] if own[i] == own[i] else r.R[i * m + i]
        factors[i] = sqrt(own[i] / r.R[i * m + i]) if r.R[i * m + i] > 0 else 0
    for i in range(m):
        for j in range(m):
            r.own_R[i * m + j] = own[i] if i == j else r.R[i * m + j] * (factors[i] * factors[j])
    return r.own_R


cdef inline bint prior(Rings* r, int n, long long step) noexcept nogil:
    cdef long long slot = step % r.belief_slots, earlier = (slot or r.belief_slots) - 1
    if step == r.start:
        copy(n, r.x0, r.x + slot * n)
        copy(n * n, r.P0, r.P + slot * n * n)
        return not r.no_prior
    r.vague[slot] = False
    return not r.vague[earlier] and predict(r, n, (step % r.evidence_slots or r.evidence_slots) - 1, r.x + earlier * n,
                                            r.P + earlier * n * n, r.x + slot * n, r.P + slot * n * n)


cdef inline void begin_readings(Rings* r, long long step) noexcept nogil:
    cdef long long slot = step % r.belief_slots
    memset(r.innovations + slot * SCORES, 0, SCORES * sizeof(double))
    r.leaning[slot] = 0
    if r.surprise != NULL:
        memset(r.surprise, 0, r.m * sizeof(double))


cdef inline bint take(Rings* r, int n, long long step, const double* y, const double* C, const double* R,
                      const double* gain, bint judged) noexcept nogil:
    cdef double kept[MOST]
    cdef double moved[MOST]
    cdef double* x = r.x + step % r.belief_slots * n
    cdef double* P = r.P + step % r.belief_slots * n * n
    cdef Reading reading = present(r, y if r.turns == NULL else unwrapped(r, y, C, x, moved), C, R, gain, kept)
    if reading.m == 1:
        return update(r, n, 1, &reading, step, y, judged, x, P)
    if reading.m == 2:
        return update(r, n, 2, &reading, step, y, judged, x, P)
    return reading.m == 0 or update(r, n, reading.m, &reading, step, y, judged, x, P)


cdef inline void end_readings(Rings* r, long long step) noexcept nogil:
    cdef long long slot = step % r.belief_slots
    cdef double now = r.leaning[slot], before = 0 if step == r.start else r.leaning[(slot or r.belief_slots) - 1]
    if now and before:
        r.innovations[slot * SCORES + 3], r.innovations[slot * SCORES + 4] = 1 if (now > 0) == (before > 0) else -1, 1
    r.leaning[slot] = now or before


cdef inline bint sized_step(Rings* r, int n, long long step, const double* gain, bint judged) noexcept nogil:
    cdef long long row, known = step % r.evidence_slots
    if not prior(r, n, step):
        return False
    begin_readings(r, step)
    for row in range(known * r.rows, known * r.rows + r.counts[known]):
        if not take(r, n, step, r.readings + row * r.m, r.C, own_noise(r, row), gain, judged):
            return False
    end_readings(r, step)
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
