# Filtering the actuator's playback along with the state, as in doubt.py.

cdef double DOUBTFUL = doubt.DOUBTFUL


cdef void move_playing(Rings* r, const double* T, const double* mean, const double* spread, const double* cross,
                       double* to) noexcept nogil:
    """`to` is a row of `Doubt.ring`, and overlaps none of the others."""
    cdef int i, j, k, s = r.s
    cdef double total = 0, share
    cdef double* new_spread = to + s
    cdef double* part = r.doubt_scratch
    for i in range(s):
        total += max(mean[i], 0.0)
    product(False, s, s, s, NULL, 1, spread, T, part)
    memset(new_spread, 0, s * s * sizeof(double))
    for k in range(s):
        share = max(mean[k], 0.0) / total
        for j in range(s):
            part[k * s + j] -= share * T[k * s + j]
        for i in range(s):
            if T[k * s + i]:  # most are not, since a plan ages by one step at a time
                new_spread[i * s + i] += share * T[k * s + i]
                for j in range(s):
                    new_spread[i * s + j] += T[k * s + i] * part[k * s + j]
    product(False, 1, s, s, NULL, 1, mean, T, to)
    product(False, r.n, s, s, NULL, 1, cross, T, to + s + s * s)


cdef double* playing_at(Rings* r, long long step) noexcept nogil:
    cdef long long slot = step % r.doubt_slots
    return r.doubt_ring + slot * r.s * (1 + r.s + r.n) if r.doubt_steps[slot] == step else NULL


cdef void look_ahead(Rings* r, object view, long long step) except *:
    """Leaves what the input of `step` adds to the next mean and covariance in `doubt_drive` and `doubt_added`."""
    cdef int i, j, n = r.n, s = r.s, size = s * (1 + s + n)
    cdef double* first = r.doubt_scratch + s * s
    cdef double* second = first + size
    cdef double* cut = second + size
    cdef double* drives = cut + s * s
    cdef double* carried = drives + n * s
    cdef double* fresh = carried + n * s
    cdef double* now = playing_at(r, step)
    cdef double chance = view.cuts.get(step, 0.0)
    if now == NULL:
        now, law = first, view.ledger.law_at(step)
        memset(now, 0, size * sizeof(double))
        copy(s, numbers(law), now)
        for i in range(s):
            for j in range(s):
                now[s + i * s + j] = (i == j) * now[i] - now[i] * now[j]
    if chance:
        for i in range(s):
            for j in range(s):
                cut[i * s + j] = (i == j) * (1 - chance) + (j == s - 1) * chance
        move_playing(r, cut, now, now + s, now + s + s * s, second)
        now = second
    product(True, n, s, r.p, NULL, 1, r.B, r.options + step % r.option_slots * s * r.p, drives)
    product(True, 1, n, s, NULL, 1, now, drives, r.doubt_drive)
    for i in range(n * s):
        drives[i] -= r.doubt_drive[i // s]
    product(False, n, s, n, NULL, 1, r.A, now + s + s * s, carried)
    product(False, n, s, s, carried, 1, drives, now + s, fresh)  # which makes it the next cross
    for i in range(n * s):
        carried[i] += fresh[i]
    product(True, n, n, s, NULL, 1, carried, drives, r.doubt_added)
    symmetrise(n, r.doubt_added)
    r.doubt_steps[(step + 1) % r.doubt_slots] = step + 1
    move_playing(r, r.playback, now, now + s, fresh, playing_at(r, step + 1))


cdef void update_playing(Rings* r, int m, const double* C, const double* K, const double* surprise,
                         bint learns) noexcept nogil:
    """If it `learns`, S holds the factors of C P C' + R."""
    cdef int i, s = r.s
    cdef double* cross = r.playing + s + s * s
    cdef double* seen = r.doubt_scratch
    cdef double* solved = seen + m * s
    product(False, m, s, r.n, NULL, 1, C, cross, seen)
    product(False, r.n, s, m, cross, -1, K, seen, cross)
    if learns:
        copy(m * s, seen, solved)
        solve(m, r.S, s, solved)
        add_across(1, s, m, surprise, solved, r.playing)
        for i in range(m * s):
            solved[i] = -solved[i]
        add_across(s, s, m, seen, solved, r.playing + s)
