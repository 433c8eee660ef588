# Weighing the explanations of a far reading, as in weighing.py, for a linear model with independent noises.

cdef enum:
    HEADER = 6  # and these are its columns
    WEIGHT = 0
    PARENT = 1
    JUMPED = 2
    WIDENED = 3
    WILD = 4
    ODD = 5
    MOST_GUESSES = 6
    BITS = 52
    MOST_VALUES = 52  # in one step; more are left to numpy

if (HEADER, MOST_GUESSES, BITS) != (guesses.HEADER, guesses.MOST_GUESSES, guesses.BITS):
    raise ImportError("they were built for another table of guesses; install again")

cdef double NEGLIGIBLE = guesses.NEGLIGIBLE, USUAL_THRESHOLD = odds.USUAL_THRESHOLD, WILD_TAIL = odds.WILD_TAIL
cdef double MAY_HAVE_JUMPED = odds.MAY_HAVE_JUMPED, LIKELY = odds.LIKELY
cdef double LONGEST_SPELL = weighing.LONGEST_SPELL, SHORTEST_SPELL = weighing.SHORTEST_SPELL
cdef double REFUTED = weighing.REFUTED, COVER = weighing.COVER
cdef int SUPPORT = buffers.SUPPORT, UNSEEN = buffers.UNSEEN


cdef struct Subject:
    int n, m, width  # its states and outputs, and the length of a row of its table
    const long long *states
    const long long *outputs
    const double *A
    const double *jump
    const double *recent_risk
    double chance, recent_chance


cdef struct Value:
    int output
    double y, variance
    const double *c


cdef struct Values:
    int count
    Value each[MOST_VALUES]


cdef inline void gather(Rings* r, Subject* s, const double* whole, double* part) noexcept nogil:
    cdef int i, j
    for i in range(s.n):
        for j in range(s.n):
            part[i * s.n + j] = whole[s.states[i] * r.n + s.states[j]]


cdef inline void scatter(Rings* r, Subject* s, const double* part, double* whole, double kept) noexcept nogil:
    cdef int i, j
    cdef double* place
    for i in range(s.n):
        for j in range(s.n):
            place = whole + s.states[i] * r.n + s.states[j]
            place[0] = place[0] + part[i * s.n + j] if kept else part[i * s.n + j]


cdef inline double dot(int n, const double* a, const double* b) noexcept nogil:
    cdef int i
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline bint has_bit(double bits, int place) noexcept nogil:
    return <long long>bits >> place & 1


cdef inline double with_bit(double bits, int place) noexcept nogil:
    return <long long>bits | <long long>1 << place


cdef void carry(Rings* r, Subject* s, const double* before, const double* noise, double* P) noexcept nogil:
    product(False, s.n, s.n, s.n, NULL, 1, s.A, before, r.T)
    product(True, s.n, s.n, s.n, noise, 1, r.T, s.A, P)
    symmetrise(s.n, P)


cdef bint is_in_range(Rings* r, Subject* s, const double* guess) noexcept nogil:
    cdef int i
    for i in range(s.n):
        if not (guess[HEADER + s.n + i * (s.n + 1)] < r.ceiling[s.states[i]] and fabs(guess[HEADER + i]) < MAGNITUDE):
            return False
    return True


cdef void move_guess(Rings* r, Subject* s, long long step, const double* was, int row, double* guess) noexcept nogil:
    cdef int i, j, n = s.n
    cdef long long driven = (step - 1) % r.evidence_slots
    cdef const double* drive = r.drive + driven * r.n
    cdef double applied = r.applied[driven] if r.applied[driven] == r.applied[driven] else r.applied_probability
    memset(guess, 0, HEADER * sizeof(double))
    guess[WEIGHT], guess[PARENT] = was[WEIGHT], row
    gather(r, s, r.Q, r.U)
    for i in range(n):
        guess[HEADER + i] = dot(n, s.A + i * n, was + HEADER) + applied * drive[s.states[i]] + r.drift[s.states[i]]
        for j in range(n):
            r.U[i * n + j] += applied * (1 - applied) * drive[s.states[i]] * drive[s.states[j]]
    carry(r, s, was + HEADER + n, r.U, guess + HEADER + n)


cdef void find_values(Rings* r, Subject* s, long long step, const double* C, const double* x, Values* values) noexcept nogil:
    """`C` is the subject's own."""
    cdef long long row, known = step % r.evidence_slots
    cdef int i, output
    cdef double y, own
    values.count = 0
    for row in range(known * r.rows, known * r.rows + r.counts[known]):
        for i in range(s.m):
            output = s.outputs[i]
            y, own = r.readings[row * r.m + output], NAN if r.variances == NULL else r.variances[row * r.m + output]
            if y == y:
                if r.turns != NULL and r.turns[output]:
                    y -= r.turns[output] * rint((y - dot(s.n, C + i * s.n, x)) / r.turns[output])
                values.each[values.count] = Value(output, y, own if own == own else r.R[output * (r.m + 1)], C + i * s.n)
                values.count += 1


cdef (double, double, double) surprise_at(Rings* r, int n, const double* guess, Value* value) noexcept nogil:
    product(True, 1, n, n, NULL, 1, value.c, guess + HEADER + n, r.CP)
    cdef double innovation = value.y - dot(n, value.c, guess + HEADER)
    cdef double S = max(dot(n, value.c, r.CP) + value.variance, 1e-300)
    cdef double beyond = min(max(fabs(innovation) - r.slack[value.output], 0.0), 1e50 * sqrt(S))
    return innovation, S, beyond * beyond / S


cdef void update_guess(Rings* r, int n, double* guess, Value* value, double innovation, double nis) noexcept nogil:
    """Just after `surprise_at`, which leaves P c in CP."""
    cdef int i, j
    cdef double* P = guess + HEADER + n
    cdef double variance = value.variance * max(nis / r.outlying, 1.0)
    cdef double S = max(dot(n, value.c, r.CP) + variance, 1e-300)
    for i in range(n):
        r.K[i] = r.CP[i] / S
        guess[HEADER + i] += r.K[i] * innovation
        for j in range(n):
            r.S[i * n + j] = (i == j) - r.K[i] * value.c[j]
    product(False, n, n, n, NULL, 1, r.S, P, r.T)
    product(True, n, n, n, NULL, 1, r.T, r.S, P)
    for i in range(n):
        for j in range(n):
            P[i * n + j] += variance * (r.K[i] * r.K[j])
    symmetrise(n, P)


cdef int keep_likeliest(int width, const double* rows, int count, double* kept) noexcept nogil:
    """Of equals the earlier comes first."""
    cdef int i, j, rank
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += rows[j * width] > rows[i * width] or (rows[j * width] == rows[i * width] and j < i)
        if rank < MOST_GUESSES:
            copy(width, rows + i * width, kept + rank * width)
    return min(count, <int>MOST_GUESSES)


cdef double wild_density(Rings* r, int output, double innovation, double S) noexcept nogil:
    cdef double tail = log(WILD_TAIL / fabs(innovation)), spread = S + r.wild_variance[output]
    cdef double size = min(fabs(innovation) / sqrt(spread), 1e50)
    if not r.wild_chance[output]:
        return tail
    return log(r.wild_chance[output]) + max(-(size * size + log(2 * M_PI * spread)) / 2, tail)


cdef (int, double) explain(Rings* r, Subject* s, Values* values, double* rows, double* children) noexcept nogil:
    """`rows` holds the prior, and gets its explanations. Returns their number, and the greatest NIS."""
    cdef int place, g, made, count = 1, width = s.width
    cdef double innovation, S, nis, worst = 0
    cdef double* guess
    for place in range(values.count):
        made = 0
        for g in range(count):
            guess = rows + g * width
            innovation, S, nis = surprise_at(r, s.n, guess, values.each + place)
            worst = max(worst, nis)
            if nis > USUAL_THRESHOLD:
                guess[ODD] = with_bit(guess[ODD], place)
            copy(width, guess, children + made * width)
            update_guess(r, s.n, children + made * width, values.each + place, innovation, nis)
            children[made * width + WEIGHT] -= (nis + log(2 * M_PI * S)) / 2
            made += 1
            if nis > r.may_be_wild[values.each[place].output]:
                guess[WEIGHT] += wild_density(r, values.each[place].output, innovation, S)
                guess[WILD] = with_bit(guess[WILD], place)
                copy(width, guess, children + made * width)
                made += 1
        count = keep_likeliest(width, children, made, rows)
    return count, worst


cdef double find_moments(Subject* s, const double* rows, int count, double* x, double* P) noexcept nogil:
    """Returns their weight together."""
    cdef int g, i, j, n = s.n
    cdef double total = 0
    cdef double shares[MOST_GUESSES]
    cdef double shift[MOST]
    cdef double apart[MOST]
    memset(shift, 0, n * sizeof(double))
    memset(P, 0, n * n * sizeof(double))
    for g in range(count):
        shares[g] = exp(rows[g * s.width] - rows[0])
        total += shares[g]
    for g in range(count):
        for i in range(n):
            shift[i] += shares[g] / total * (rows[g * s.width + HEADER + i] - rows[HEADER + i])
    for g in range(count):
        for i in range(n):
            apart[i] = rows[g * s.width + HEADER + i] - rows[HEADER + i] - shift[i]
        for i in range(n):
            for j in range(n):
                P[i * n + j] += shares[g] / total * (rows[g * s.width + HEADER + n + i * n + j] + apart[i] * apart[j])
    for i in range(n):
        x[i] = rows[HEADER + i] + shift[i]
    return rows[0] + log(total)


cdef int thin(Subject* s, double* rows, int count, double* merged) noexcept nogil:
    """`rows` are in order of likelihood."""
    cdef int g, i, kept = 1, joined = 1, n = s.n, width = s.width
    cdef double apart, variance
    cdef double* guess
    cdef bint is_slight
    copy(width, rows, merged)
    for g in range(1, count):
        guess, is_slight = rows + g * width, True
        for i in range(n):
            apart, variance = guess[HEADER + i] - rows[HEADER + i], rows[HEADER + n + i * (n + 1)]
            apart = apart * apart + fabs(guess[HEADER + n + i * (n + 1)] - variance)
            is_slight = is_slight and exp(guess[WEIGHT] - rows[WEIGHT]) * apart <= NEGLIGIBLE * variance
        memmove(merged + joined * width if is_slight else rows + kept * width, guess, width * sizeof(double))
        joined, kept = joined + is_slight, kept + (not is_slight)
    cdef double total = find_moments(s, merged, joined, rows + HEADER, rows + HEADER + n)
    for g in range(1, kept):
        rows[g * width] -= total
    rows[WEIGHT] = 0
    return kept


cdef bint renew(Rings* r, Subject* s, long long step, const double* C, double* rival, bint exists, const double* parent,
                double wild, Values* values) noexcept nogil:
    """False if there can be no rival. `values` are the parent's, and become the rival's."""
    cdef int place, i, j, n = s.n
    cdef double lead = rival[WEIGHT] if exists else 0, factor = 0, largest = 0, variance, apart
    cdef bint misses = False
    if exists:
        find_values(r, s, step, C, rival + HEADER, values)
        for place in range(values.count):
            if has_bit(wild, place):
                misses |= surprise_at(r, n, rival, values.each + place)[2] > r.may_be_wild[values.each[place].output]
        if lead > 1 or not misses:
            return True
    if not exists or lead != 1:
        copy(s.width, parent, rival)
        find_values(r, s, step, C, rival + HEADER, values)
    for i in range(n):
        for j in range(n):
            r.U[i * n + j] = rival[HEADER + n + i * n + j] * (s.states[i] < r.shown and s.states[j] < r.shown)
        largest = max(largest, r.U[i * (n + 1)] / r.diverged[s.states[i]])
    for place in range(values.count):
        product(True, 1, n, n, NULL, 1, values.each[place].c, r.U, r.CP)
        variance = dot(n, values.each[place].c, r.CP)
        apart = values.each[place].y - dot(n, values.each[place].c, rival + HEADER)
        if has_bit(wild, place) and variance > 0:
            factor = max(factor, min(apart * apart, 1e200 * variance) / variance)
    if not factor:
        return False
    rival[WEIGHT], rival[WIDENED] = min(lead, 0.0), min(factor, 1 / largest)
    for i in range(n * n):
        rival[HEADER + n + i] += rival[WIDENED] * r.U[i]
    return True


cdef bint challenge(Rings* r, Subject* s, long long step, const double* C, double* rival, bint exists,
                    const double* parent, const double* best, Values* values) noexcept nogil:
    cdef int place, turn, votes = 0
    cdef double innovation, S, nis
    cdef long long bit, contradicted = <long long>rival[ODD] if exists else 0
    for place in range(values.count):
        bit = <long long>1 << values.each[place].output % BITS
        contradicted = contradicted | bit if has_bit(best[ODD], place) else contradicted & ~bit
    if not contradicted or not renew(r, s, step, C, rival, exists, parent, best[WILD], values):
        return False
    for turn in range(2):  # the odd values first
        for place in range(values.count):
            if has_bit(best[ODD], place) != turn:
                innovation, S, nis = surprise_at(r, s.n, rival, values.each + place)
                if nis > r.may_be_wild[values.each[place].output]:
                    votes, rival[WILD] = votes - 1, with_bit(rival[WILD], place)
                else:
                    votes += has_bit(best[ODD], place)
                    update_guess(r, s.n, rival, values.each + place, innovation, nis)
    rival[WEIGHT], rival[ODD] = max(rival[WEIGHT] + min(max(votes, -1), 1), REFUTED), contradicted
    return True


cdef object weigh_subject(Rings* r, Subject* s, long long step, object before, long long* tally, long long span,
                          double chance, const double* risk):
    """The subject's table, or None."""
    cdef int g, i, j, made, count = 1, found = 0, n = s.n, width = s.width
    cdef long long slot = step % r.belief_slots, earlier = (step - 1) % r.belief_slots
    cdef double worst, largest = 1e-150
    cdef bint exists = False
    cdef Values values
    cdef cnp.npy_intp[2] shape = [2 + MOST_GUESSES * (5 + 2 * MOST_GUESSES) + s.m, width]
    space = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    cdef double* rival = <double*>data(space)
    cdef double* rows = rival + width
    cdef double* priors = rows + MOST_GUESSES * width
    cdef double* children = priors + MOST_GUESSES * width
    cdef double* whole = children + 2 * MOST_GUESSES * width
    cdef double* C = whole + width
    cdef double* all = C + s.m * width
    cdef const double* was
    for i in range(s.m):
        for j in range(n):
            C[i * n + j] = r.C[s.outputs[i] * r.n + s.states[j]]

    if before is None:
        memset(whole, 0, HEADER * sizeof(double))
        for i in range(n):
            whole[HEADER + i] = r.x0[s.states[i]] if step == r.start else r.x[earlier * r.n + s.states[i]]
        gather(r, s, r.P0 if step == r.start else r.P + earlier * r.n * r.n, whole + HEADER + n)
        if step == r.start:
            copy(width, whole, priors)
            priors[PARENT] = 1
        else:
            move_guess(r, s, step, whole, 1, priors)
    else:
        was, count = numbers(before), len(before) - 1
        if was[WEIGHT] == was[WEIGHT]:
            move_guess(r, s, step, was, 0, rival)
            rival[ODD], exists = was[ODD], is_in_range(r, s, rival)
        for g in range(count):
            move_guess(r, s, step, was + (g + 1) * width, g + 1, priors + g * width)
    for g in range(count):
        if not is_in_range(r, s, priors + g * width):
            return None

    for g in range(count):
        find_values(r, s, step, C, priors + g * width + HEADER, &values)
        copy(width, priors + g * width, all + found * width)
        all[found * width + WEIGHT] += log(max(1 - chance, 1e-300))
        made, worst = explain(r, s, &values, all + found * width, children)
        found += made
        if span and (worst > MAY_HAVE_JUMPED or chance > LIKELY):
            copy(width, priors + g * width, all + found * width)
            all[found * width + WEIGHT] += log(chance + s.recent_chance)
            all[found * width + JUMPED] = span
            for i in range(n * n):
                all[found * width + HEADER + n + i] += (risk[i] + s.recent_risk[i]) / (chance + s.recent_chance)
            found += explain(r, s, &values, all + found * width, children)[0]
    count = thin(s, rows, keep_likeliest(width, all, found, rows), children)
    tally[SUPPORT] += not rows[WILD] and values.count > 0
    if exists or rows[WILD]:
        exists = challenge(r, s, step, C, rival, exists, priors + (<int>rows[PARENT] - 1) * width, rows, &values)
    if exists and rival[WEIGHT] >= min(max(tally[SUPPORT] + 1, SHORTEST_SPELL), LONGEST_SPELL):
        copy(width, rival, rows)
        tally[SUPPORT], rows[WEIGHT], count, exists = <long long>rival[WEIGHT], 0, 1, False

    find_moments(s, rows, count, whole, whole + n)
    for i in range(n):
        r.x[slot * r.n + s.states[i]] = whole[i]
    scatter(r, s, whole + n, r.P + slot * r.n * r.n, 0)
    if exists and rival[WEIGHT] >= 0:
        for i in range(n):
            whole[i] = rival[HEADER + i] - whole[i]
            largest = max(largest, fabs(whole[i]) / sqrt(r.diverged[s.states[i]]))
        largest = min(0.1 / largest, 1.0)
        for i in range(n):
            for j in range(n):
                r.U[i * n + j] = COVER * ((whole[i] * largest) * (whole[j] * largest))
        scatter(r, s, r.U, r.extra + slot * r.n * r.n, 1)
    for i in range(0 if exists else width):
        rival[i] = NAN
    shape[0] = 1 + count
    table = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    copy((1 + count) * width, rival, <double*>data(table))
    return table


cdef int weigh_step(Rings* r, long long step, list tables, object trail, bint is_plain) except -1:
    """False if numpy must do it. Unless the step `is_plain`, only that no reading is far can be settled here."""
    cdef long long i, row, place, span, slot = step % r.belief_slots, earlier = (slot or r.belief_slots) - 1
    cdef long long known = step % r.evidence_slots, size = r.n * r.n
    cdef long long* tally
    cdef Subject* s
    cdef bint heard, shows, is_wild, is_open
    cdef double chance, largest, worst
    cdef dict before = None if step == r.start else tables[earlier], found = None
    if r.no_prior if step == r.start else r.vague[earlier]:
        return False
    copy(size, r.lurking, r.extra + slot * size)
    for place in range(r.subject_count):
        s, tally = <Subject*>r.subjects + place, r.tallies + 2 * (slot * r.subject_count + place)
        for i in range(2):
            tally[i] = 0 if step == r.start else r.tallies[2 * (earlier * r.subject_count + place) + i]
        heard, shows, is_wild, worst, span, chance = False, False, False, 0, 0, 0
        for i in range(s.m):
            worst = max(worst, r.surprise[s.outputs[i]])
            is_wild |= r.surprise[s.outputs[i]] > r.may_be_wild[s.outputs[i]]
            for row in range(known * r.rows, known * r.rows + r.counts[known]):
                if r.readings[row * r.m + s.outputs[i]] == r.readings[row * r.m + s.outputs[i]]:
                    heard, shows = True, shows or r.shows_jumps[s.outputs[i]]
        if s.chance and step != r.start:
            span, chance = tally[UNSEEN] + 1, s.chance
            for i in range(s.n * s.n):
                r.some_R[i] = s.chance * s.jump[i]
            if span > 1:
                chance, largest = -expm1(span * log1p(-s.chance)), 0
                gather(r, s, r.risk + earlier * size, r.some_C)
                for i in range(s.n):
                    largest = max(largest, r.some_C[i * (s.n + 1)] / r.diverged[s.states[i]])
                if largest > 1:
                    copy(s.n * s.n, r.some_C, r.some_R)
                else:
                    carry(r, s, r.some_C, r.some_R, r.some_R)
            tally[UNSEEN] = 0 if shows else span
            if not shows:
                span, chance = 0, 0
                scatter(r, s, r.some_R, r.risk + slot * size, 0)
                scatter(r, s, r.some_R, r.extra + slot * size, 1)
        table = None if before is None else before.get(place)
        is_open = table is not None and (len(table) > 2 or not isnan(numbers(table)[0]))
        if is_open or is_wild or chance > LIKELY or (span and worst > MAY_HAVE_JUMPED):
            if not is_plain or r.counts[known] * s.m > MOST_VALUES:
                return False
            table = weigh_subject(r, s, step, table, tally, span, chance, r.some_R)
            if table is not None:
                found = {} if found is None else found
                found[place] = table
        else:
            tally[SUPPORT] += heard
    tables[slot] = found
    if found is not None and trail is not None:
        trail[step] = found
    return True
