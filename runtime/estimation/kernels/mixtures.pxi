# One step of the Gaussian mixture, as in mixture.py.

cdef double SURPRISE = mixture.SURPRISE


cdef struct Parts:
    Py_ssize_t count, covariances
    long long *history
    double *log_weight
    double *x
    double *P
    double *applied


cdef Parts parts_of(object whole):
    return Parts(
        len(whole.log_weight), len(whole.P), <long long*>data(whole.history), <double*>data(whole.log_weight),
        <double*>data(whole.x), <double*>data(whole.P), <double*>data(whole.applied),
    )


cdef object blank_mixture(int n, Py_ssize_t count, Py_ssize_t covariances):
    cdef cnp.npy_intp[3] shape = [count, n, n]
    history = cnp.PyArray_ZEROS(1, shape, cnp.NPY_INT64, 0)
    log_weight, applied = cnp.PyArray_ZEROS(1, shape, cnp.NPY_DOUBLE, 0), cnp.PyArray_ZEROS(1, shape, cnp.NPY_DOUBLE, 0)
    x = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
    shape[0] = covariances
    return Mixture(history, log_weight, x, cnp.PyArray_ZEROS(3, shape, cnp.NPY_DOUBLE, 0), applied)


cdef void normalise(Parts* parts) noexcept nogil:
    cdef Py_ssize_t i
    cdef double peak = -INFINITY
    for i in range(parts.count):
        peak = max(peak, parts.log_weight[i])
    for i in range(parts.count):
        parts.log_weight[i] -= peak


cdef (double, double) match_moments(int n, Parts* parts, long long mask, long long history, double* x,
                                    double* P) noexcept nogil:
    """The mean and covariance of the components with this history; returns their log weight and `applied`."""
    cdef Py_ssize_t c
    cdef int i, j
    cdef double peak = -INFINITY, total = 0, applied = 0, share
    cdef const double* mean
    cdef const double* spread
    for c in range(parts.count):
        if parts.history[c] & mask == history:
            peak = max(peak, parts.log_weight[c])
    memset(x, 0, n * sizeof(double))
    memset(P, 0, n * n * sizeof(double))
    for c in range(parts.count):
        if parts.history[c] & mask == history:
            total += exp(parts.log_weight[c] - peak)
    for c in range(parts.count):
        if parts.history[c] & mask == history:
            share = exp(parts.log_weight[c] - peak) / total
            applied += share * parts.applied[c]
            for i in range(n):
                x[i] += share * parts.x[c * n + i]
    for c in range(parts.count):
        if parts.history[c] & mask == history:
            share = exp(parts.log_weight[c] - peak) / total
            mean, spread = parts.x + c * n, parts.P + (c if parts.covariances > 1 else 0) * n * n
            for i in range(n):
                for j in range(n):
                    P[i * n + j] += share * (spread[i * n + j] + (mean[i] - x[i]) * (mean[j] - x[j]))
    return peak + log(total), applied


cdef inline double chance_of(double chance, double known, int v) noexcept nogil:
    cdef double prior = chance if v else 1 - chance
    return prior if known != known else max(prior, SURPRISE) * (known == v)


cdef object split(Rings* r, long long slot, object whole, double fail, double recover):
    """The prior of the next step. `slot` holds the evidence of this one."""
    cdef int i, v, n = r.n
    cdef Parts old = parts_of(whole), new
    cdef Py_ssize_t c, count = 0
    cdef const double* drive = r.drive + slot * n
    cdef double chance, known = r.applied[slot]
    cdef bint idle = known != known  # v changes nothing, so only its chance moves on
    for i in range(n):
        idle = idle and drive[i] == 0
    for c in range(old.count):
        chance = old.applied[c] * (1 - fail) + (1 - old.applied[c]) * recover
        count += 1 if idle else (chance_of(chance, known, 0) > 0) + (chance_of(chance, known, 1) > 0)
    result = blank_mixture(n, count, count if old.covariances > 1 else 1)
    new, count = parts_of(result), 0
    for c in range(old.count):
        chance = old.applied[c] * (1 - fail) + (1 - old.applied[c]) * recover
        for v in range(1 if idle else 2):
            if idle or chance_of(chance, known, v) > 0:
                new.history[count] = <long long>(<unsigned long long>old.history[c] << 1) | v
                new.log_weight[count] = old.log_weight[c] + (0 if idle else log(chance_of(chance, known, v)))
                new.applied[count] = chance if idle else v
                product(True, 1, n, n, drive if v else NULL, 1, old.x + c * n, r.A, new.x + count * n)
                if count < new.covariances:
                    coast(r, n, r.A, r.Q, old.P + (c if old.covariances > 1 else 0) * n * n, new.P + count * n * n)
                count += 1
    return result


cdef bint weigh(Rings* r, Parts* parts, Reading* reading, const double* x, const double* P,
                double* innovations) noexcept nogil:
    """Update every component with one reading. `x` and `P` are the moments of the whole."""
    cdef int i, n = r.n, m = reading.m
    cdef Py_ssize_t c
    cdef double surprise[MOST]
    cdef double scratch[MOST]
    cdef double size = 0
    product(True, 1, m, n, reading.y, -1, x, reading.C, surprise)
    product(False, m, n, n, NULL, 1, reading.C, P, r.CP)
    if not innovation_covariance(r, n, m, reading, P):
        return False
    innovations[0] += normalised(m, r.S, surprise, scratch)
    innovations[1] += m
    for c in range(parts.count):
        if c < parts.covariances:  # otherwise the gain and the factors are still those that all share
            product(False, m, n, n, NULL, 1, reading.C, parts.P + c * n * n, r.CP)
            if not innovation_covariance(r, n, m, reading, parts.P + c * n * n):
                return False
            best_gain(r, n, m)
            if not joseph(r, n, m, reading, r.K, parts.P + c * n * n):
                return False
            size = 0
            for i in range(m):
                size -= log(r.S[i * m + i])
        product(True, 1, m, n, reading.y, -1, parts.x + c * n, reading.C, surprise)
        parts.log_weight[c] -= (min(normalised(m, r.S, surprise, scratch), 1e300) + size) / 2
        product(True, 1, n, m, parts.x + c * n, 1, surprise, r.K, parts.x + c * n)
    normalise(parts)
    return True


cdef object merge(int n, object whole, int memory):
    cdef Parts old = parts_of(whole), new
    cdef long long mask = (1 << memory) - 1
    cdef Py_ssize_t c
    histories = sorted({old.history[c] & mask for c in range(old.count)})
    if len(histories) == old.count:
        return whole
    result = blank_mixture(n, len(histories), len(histories))
    new = parts_of(result)
    for c in range(new.count):
        new.history[c] = histories[c]
        new.log_weight[c], new.applied[c] = match_moments(n, &old, mask, new.history[c], new.x + c * n, new.P + c * n * n)
    return result


cdef object advance_mixture(Rings* r, long long step, object before, double fail, double recover, int memory):
    """None if the reference must do it."""
    cdef int i, n = r.n
    cdef long long row, known = step % r.evidence_slots, slot = step % r.belief_slots
    cdef double* x = r.x + slot * n
    cdef double* P = r.P + slot * n * n
    cdef double* innovations = r.innovations + slot * SCORES
    cdef double kept[MOST]
    cdef Reading reading
    after = split(r, (known or r.evidence_slots) - 1, before, fail, recover)
    cdef Parts parts = parts_of(after)
    normalise(&parts)
    match_moments(n, &parts, 0, 0, x, P)
    for i in range(n):
        if not is_sound(r, n, i, x, P):
            return None
    innovations[0] = innovations[1] = 0
    for row in range(r.counts[known]):
        reading = present(r, r.readings + (known * r.rows + row) * r.m, r.C, r.R, NULL, kept)
        if reading.m:
            if not weigh(r, &parts, &reading, x, P, innovations):
                return None
            match_moments(n, &parts, 0, 0, x, P)
    return after if memory < 0 else merge(n, after, memory)
