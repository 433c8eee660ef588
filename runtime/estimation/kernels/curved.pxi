# A step of a model that has functions. Only they and their Jacobians are called in Python.

cdef const double* numbers(object array) except NULL:
    return <const double*>data(array)


cdef int curved_step(Rings* r, long long step, object dynamics, object measurement) except -1:
    cdef int i, n = r.n, m = r.m
    cdef long long slot = step % r.belief_slots, known = step % r.evidence_slots, row
    cdef long long earlier = (slot or r.belief_slots) - 1, driven = (known or r.evidence_slots) - 1
    cdef double* x = r.x + slot * n
    cdef double* P = r.P + slot * n * n
    cdef const double* before = r.P + earlier * n * n
    cdef const double* expected
    cdef const double* R
    cdef double y[MOST]
    cdef double applied = r.applied[driven] if r.applied[driven] == r.applied[driven] else r.applied_probability
    if dynamics is None or step == r.start:
        if not prior(r, n, step):
            return False
    elif r.p and applied != 0 and applied != 1:
        return False
    else:
        for i in range(r.p):
            y[i] = applied * r.inputs[driven * r.p + i]
        after, A, Q = dynamics(fresh(1, n, r.x + earlier * n), fresh(2, n, before), fresh(1, r.p, y))
        copy(n, numbers(after), x)
        coast(r, n, numbers(A), numbers(Q), before, P)
        for i in range(n):
            if not is_sound(r, n, i, x, P):
                return False
    begin_readings(r, step)
    for row in range(known * r.rows, known * r.rows + r.counts[known]):
        copy(m, r.readings + row * m, y)
        if not count_present(m, y):
            continue
        if measurement is None:
            if not take(r, n, step, y, r.C, own_noise(r, row), NULL, True):
                return False
            continue
        value, C, scatter = measurement(fresh(1, n, x), fresh(2, n, P))
        expected, R = numbers(value), own_noise(r, row)
        for i in range(m):
            y[i] -= expected[i]
        product(True, 1, m, n, y, 1, x, numbers(C), y)  # the reading, had h been its tangent through 0
        if scatter is not None:
            for i in range(m * m):
                r.own_R[i] = R[i] + numbers(scatter)[i]
            R = r.own_R
        if not take(r, n, step, y, numbers(C), R, NULL, True):
            return False
    end_readings(r, step)
    return True
