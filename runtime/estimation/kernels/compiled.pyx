# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
# cython: binding=False, always_allow_keywords=False
"""The common path of `DelayBuffer`, compiled. Whatever is unusual goes back to the methods in numpy."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, M_PI, NAN, exp, expm1, fabs, isnan, log, log1p, rint, sqrt
from libc.string cimport memcpy, memmove, memset

from typing import get_args

import numpy as np

from runtime import limits
from runtime.arrays import inverse
from runtime.estimation.estimate import Estimate, Status
from runtime.estimation.kernels import buffers, doubt, guesses, mixture, odds, reference, weighing
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.mixture import Mixture
from runtime.theory import window

include "../../slots.pxi"

cnp.import_array()

cdef long long STEP_GAP = limits.STEP_GAP
cdef double ROUNDING = window.ROUNDING
cdef type ESTIMATE = Estimate
cdef tuple STATUSES = get_args(Status)
cdef Py_ssize_t[8] ESTIMATE_SLOTS
find_slots(ESTIMATE, "step x P status age z Pz _full", ESTIMATE_SLOTS)


cdef void* data(object array) except NULL:
    if not cnp.PyArray_CheckExact(array) or not cnp.PyArray_IS_C_CONTIGUOUS(<cnp.ndarray>array):
        raise TypeError("the kernels need contiguous arrays")
    return cnp.PyArray_DATA(<cnp.ndarray>array)


include "matrices.pxi"
include "steps.pxi"
include "curved.pxi"
include "smoothing.pxi"
include "mixtures.pxi"
include "doubts.pxi"
include "weighing.pxi"


cdef inline long long whole(object value) noexcept:
    """The value of a Python or numpy integer; negative for anything else."""
    cdef int overflow = 0
    if type(value) is int or type(value) is INT64:
        return PyLong_AsLongLongAndOverflow(value, &overflow)
    return -1


cdef object INT64 = np.int64


cdef bint unpack(object y, int m, double* values) noexcept:
    """True if `y` is plainly m floats."""
    cdef int i
    cdef cnp.ndarray array
    if cnp.PyArray_CheckExact(y):
        array = <cnp.ndarray>y
        if cnp.PyArray_NDIM(array) != 1 or cnp.PyArray_DIM(array, 0) != m:
            return False
        if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISBEHAVED_RO(array):
            return False
        for i in range(m):
            values[i] = (<double*>cnp.PyArray_GETPTR1(array, i))[0]
    elif (type(y) is list or type(y) is tuple) and len(y) == m:
        for i in range(m):
            if not isinstance(y[i], float):
                return False
            values[i] = y[i]
    elif m == 1 and isinstance(y, float):
        values[0] = y
    else:
        return False
    return True


cdef object fresh(int dimensions, int n, const double* source):
    cdef cnp.npy_intp[2] shape = [n, n]
    cdef cnp.ndarray array = cnp.PyArray_SimpleNew(dimensions, shape, cnp.NPY_DOUBLE)
    copy(n * n if dimensions == 2 else n, source, <double*>cnp.PyArray_DATA(array))
    return array


cdef enum:
    UNUSUAL, KEPT, DUPLICATE


cdef class Kernels:
    cdef public long long max_delay, reach, open, changed
    cdef public object refilter
    cdef Rings rings
    cdef object dynamics, measurement, view, trail
    cdef list tables
    cdef bint drifts, plain_inputs, weighs_plainly
    cdef double* settled
    cdef long long* newest_of
    cdef long long* watch
    cdef int watched
    cdef list arrays  # those that `rings` points into
    cdef tuple deep  # likewise the readings and their variances, which grow by themselves

    def relocate(self):
        cdef Rings* r = &self.rings
        system, evidence, beliefs = self.system, self.evidence, self.beliefs
        r.m, r.n = system.C.shape
        r.evidence_slots, r.belief_slots = evidence.slots, beliefs.slots
        r.start, r.correlated, r.applied_probability = beliefs.start, system.correlated, evidence.applied_probability
        self.arrays = []
        r.diverged, r.ceiling = self.constant(system.diverged), self.constant(system.ceiling)
        self.newest_of = <long long*>self.shared(self.newest)
        self.watch, self.watched = <long long*>self.shared(self.freshness.table), len(self.freshness.table)
        r.A, r.C = self.constant(system.A), self.constant(system.C)
        r.Q, r.R = self.constant(system.Q), self.constant(system.R)
        r.x0, r.P0 = self.constant(beliefs.x0), self.constant(beliefs.P0)
        r.gains = NULL if self.gains is None else self.constant(self.gains)
        r.turns = self.constant(system.turns) if system.has_angles else NULL
        r.p, r.outlying, r.no_prior = evidence.inputs.shape[1], system.outlying, beliefs.no_prior
        r.drift, self.drifts = self.constant(system.drift), system.drift.any()
        r.B, self.plain_inputs = self.constant(system.B), r.p and not self.feeds_through
        self.dynamics, self.measurement = system.dynamics, system.measurement
        if r.correlated:
            J = system.N @ inverse(system.R)
            r.J, r.decorrelated_A = self.constant(J), self.constant(system.A - J @ system.C)
            r.decorrelated_Q = self.constant(system.Q - J @ system.N.T)

        self.find_readings()
        r.counts, r.inputs = <long long*>self.shared(evidence.counts), self.if_any(evidence.inputs)
        r.drive, r.applied = <double*>self.shared(evidence.drive), <double*>self.shared(evidence.applied)
        r.heard = <unsigned char*>self.shared(evidence.heard)
        r.x, r.P = <double*>self.shared(beliefs.x), <double*>self.shared(beliefs.P)
        r.innovations = <double*>self.shared(beliefs.innovations)
        r.leaning, r.vague = <double*>self.shared(beliefs.leaning), <unsigned char*>self.shared(beliefs.vague)
        r.added, r.notes = self.if_any(evidence.added), self.if_any(beliefs.notes)
        r.is_wary, r.surprise = system.odds is not None or r.outlying < INFINITY, NULL
        r.slack = self.constant(system.slack) if r.is_wary else NULL
        if system.odds is not None:
            self.find_odds()
        self.settled = <double*>self.shared(self.settled_innovations)

        self.view = evidence.doubt
        if self.view is not None:
            ledger = self.view.ledger
            r.s, r.doubt_slots, r.option_slots = len(ledger.playback.law), len(self.view.steps), len(ledger.ring)
            r.playback = self.constant(ledger.playback.transition)
            r.options, r.doubt_ring = <double*>self.shared(ledger.ring), <double*>self.shared(self.view.ring)
            r.doubt_steps = <long long*>self.shared(self.view.steps)
            r.doubt_scratch = <double*>self.shared(np.zeros(r.s * (2 + 4 * r.s + 5 * r.n + 2 * r.m)))
            r.doubt_drive = <double*>self.shared(np.zeros(r.n * (1 + r.n)))
            r.doubt_added = r.doubt_drive + r.n

        cdef int size = max(r.n, r.m) * max(r.n, r.m)
        r.T = <double*>self.shared(np.zeros(11 * size))
        r.CP, r.S, r.K, r.U = r.T + size, r.T + 2 * size, r.T + 3 * size, r.T + 4 * size
        r.some_C, r.some_R, r.some_K = r.T + 5 * size, r.T + 6 * size, r.T + 7 * size
        r.own_R, r.damped_R, r.root = r.T + 8 * size, r.T + 9 * size, r.T + 10 * size
        if size * r.n >= LARGE:
            load_blas()

    cdef void find_odds(self) except *:
        cdef Rings* r = &self.rings
        cdef int n
        system, beliefs, known = self.system, self.beliefs, self.system.odds
        r.shown, r.subject_count = system.shown, len(known.subjects)
        r.may_be_wild = self.constant(known.may_be_wild)
        r.wild_chance, r.wild_variance = self.constant(known.wild_chance), self.constant(known.wild_variance)
        r.lurking, r.shows_jumps = self.constant(known.lurking), <unsigned char*>self.shared(known.shows_jumps)
        r.tallies, r.surprise = <long long*>self.shared(beliefs.tallies), <double*>self.shared(beliefs.surprise)
        r.risk, r.extra = <double*>self.shared(beliefs.risk), <double*>self.shared(beliefs.extra)
        r.subjects = self.shared(np.zeros((r.subject_count + 1) * sizeof(Subject), np.uint8))
        for place, subject in enumerate(known.subjects):
            n = len(subject.states)
            (<Subject*>r.subjects)[<int>place] = Subject(
                n, len(subject.outputs), HEADER + n + n * n, <long long*>self.shared(subject.states),
                <long long*>self.shared(subject.outputs), self.constant(subject.A), self.constant(subject.jump),
                self.constant(subject.recent_risk), subject.chance, subject.recent_chance,
            )
        self.tables, self.trail = beliefs.tables, beliefs.trail
        self.weighs_plainly = known.is_plain

    cdef void find_readings(self) except *:
        self.deep = readings, variances = self.evidence.readings, self.evidence.variances
        self.rings.readings, self.rings.rows = <double*>data(readings), readings.shape[1]
        self.rings.variances = NULL if variances is None else <double*>data(variances)

    cdef void* shared(self, object array) except NULL:
        self.arrays.append(array)
        return data(array)

    cdef double* if_any(self, object array) except? NULL:
        return NULL if array is None else <double*>self.shared(array)

    cdef double* constant(self, object array) except NULL:
        return <double*>self.shared(np.ascontiguousarray(array, dtype=np.float64))

    def offer(self, step, index, y):
        return self.keep(whole(step), whole(index), y, self.max_delay) == KEPT

    def offer_input(self, step, u):
        cdef Rings* r = &self.rings
        cdef double values[MOST]
        cdef long long i, at = whole(step)
        if not self.plain_inputs or not self.holds(at, self.reach + 1) or not unpack(u, r.p, values):
            return False
        for i in range(r.p):
            if not fabs(values[i]) <= MAGNITUDE:
                return False
        copy(r.p, values, r.inputs + at % r.evidence_slots * r.p)
        product(True, 1, r.n, r.p, NULL, 1, values, r.B, r.drive + at % r.evidence_slots * r.n)
        self.changed = min(self.changed, at + 1)
        return True

    def admit(self, step, long long reach):
        return "used" if self.holds(whole(step), reach) else DelayBuffer.admit(self, step, reach)

    cdef inline bint holds(self, long long step, long long reach) noexcept:
        """Whether the step can still change, and has a slot already."""
        cdef Rings* r = &self.rings
        return max(self.open - reach, r.start) <= step <= self.open + min(r.evidence_slots - r.belief_slots, STEP_GAP)

    def store(self, step, index, y, variances=None):
        if variances is None and whole(index) == self.rings.rows and self.evidence.make_room(index + 1, False):
            self.find_readings()
        cdef int fate = self.keep(whole(step), whole(index), y, self.reach) if variances is None else UNUSUAL
        if fate == UNUSUAL:
            return DelayBuffer.store(self, step, index, y, variances)
        return "used" if fate == KEPT else "duplicate"

    def readings_at(self, long long step):
        cdef Rings* r = &self.rings
        return r.counts[step % r.evidence_slots] if self.holds(step, self.reach) else 0

    cdef int keep(self, long long step, long long index, object y, long long reach) noexcept:
        """UNUSUAL unless it is in time, there is room, and it has some value and none that is infinite."""
        cdef Rings* r = &self.rings
        cdef double values[MOST]
        cdef int i, new = 0
        if not self.holds(step, reach) or not 0 <= index < r.rows or not unpack(y, r.m, values):
            return UNUSUAL
        cdef long long slot = step % r.evidence_slots
        cdef double* row = r.readings + (slot * r.rows + index) * r.m
        for i in range(r.m):
            if fabs(values[i]) > MAGNITUDE:
                return UNUSUAL
        for i in range(r.m):
            if row[i] != row[i] and values[i] == values[i]:
                row[i] = values[i]
                new += 1
                if r.variances != NULL:
                    r.variances[row - r.readings + i] = NAN
        if not new:
            return DUPLICATE if count_present(r.m, values) else UNUSUAL
        r.counts[slot] = max(r.counts[slot], index + 1)
        Kernels.note_data(self, step)
        return KEPT

    cpdef void note_data(self, long long step) noexcept:
        self.rings.heard[step % self.rings.evidence_slots] = True
        self.changed = min(self.changed, step)
        if step < self.open:
            self.freshen(step)

    cdef void freshen(self, long long step) noexcept:
        cdef Rings* r = &self.rings
        cdef long long i, row, count = r.counts[step % r.evidence_slots]
        cdef const double* readings = r.readings + step % r.evidence_slots * r.rows * r.m
        for i in range(r.m):
            row = 0
            while row < count and readings[row * r.m + i] != readings[row * r.m + i]:
                row += 1
            if row < count or not count:
                self.newest_of[i] = max(self.newest_of[i], step)

    def estimate(self, wanted):
        cdef Rings* r = &self.rings
        cdef long long step = whole(wanted) if type(wanted) is int else -1
        if not max(self.open - 1, r.start) <= step <= self.open + STEP_GAP:
            return None
        if self.changed <= step < self.open:
            self.filter(self.changed, step)
            self.changed = self.open
        while self.open <= step:
            self.close_step()
            if self.open < step:
                PyErr_CheckSignals()
        cdef long long slot = step % r.belief_slots
        if r.vague[slot]:
            return DelayBuffer.estimate(self, wanted)
        cdef const double* P = self.published(slot)
        cdef long long steps
        status = STATUSES[self.status(step, P, &steps)]
        age = None if steps < 0 else steps
        x = fresh(1, r.n, r.x + slot * r.n)
        return instance(ESTIMATE, ESTIMATE_SLOTS, (wanted, x, fresh(2, r.n, P), status, age, None, None, None))

    cdef int status(self, long long step, const double* P, long long* age) noexcept:
        """Its place in STATUSES. It also gives the age, or -1, as `Freshness.judge` does."""
        cdef long long i, newest, of_part = -1, oldest = step
        cdef bint is_fresh = False, is_stale = False
        for i in range(self.watched):
            newest = self.newest_of[self.watch[3 * i]]
            of_part, is_fresh = max(of_part, newest), is_fresh or (newest >= 0 and step - newest <= self.watch[3 * i + 1])
            if self.watch[3 * i + 2]:
                oldest, is_stale, of_part, is_fresh = min(oldest, of_part), is_stale or not is_fresh, -1, False
        age[0] = -1 if oldest < 0 else step - oldest
        for i in range(self.rings.n):
            if P[i * self.rings.n + i] >= self.rings.diverged[i]:
                return 3
        return 0 if oldest < 0 else 2 if is_stale else 1

    def _run(self, series, block):
        cdef Rings* r = &self.rings
        cdef const long long* starts = <long long*>data(series.starts)
        cdef const double* readings = numbers(series.readings)
        cdef const double* inputs = numbers(series.inputs)
        cdef const double* variances = self.if_any(series.variances)
        cdef const double* applied = self.if_any(series.applied)
        cdef const double* added = self.if_any(series.added)
        cdef double* x = <double*>data(block.x)
        cdef double* P = <double*>data(block.P)
        cdef double* totals = <double*>data(block.totals)
        cdef double* notes = self.if_any(block.notes)
        cdef long long* status = <long long*>data(block.status)
        cdef long long* age = <long long*>data(block.age)
        cdef long long i, row, step, slot, count, n = r.n, m = r.m
        r.has_likelihood = True
        for row in range(len(series)):
            step = self.open
            slot, count = step % r.evidence_slots, starts[row + 1] - starts[row]
            r.heard[slot] = count_present(count * m, readings + starts[row] * m) > 0
            r.counts[slot] = count * r.heard[slot]
            copy(count * m, readings + starts[row] * m, r.readings + slot * r.rows * m)
            for i in range(count * m if r.variances != NULL else 0):
                r.variances[slot * r.rows * m + i] = NAN if variances == NULL else variances[starts[row] * m + i]
            if r.p:
                copy(r.p, inputs + row * r.p, r.inputs + slot * r.p)
                product(True, 1, n, r.p, NULL, 1, inputs + row * r.p, r.B, r.drive + slot * n)
            r.applied[slot] = NAN if applied == NULL else applied[row]
            if added != NULL:
                copy(n * n, added + row * n * n, r.added)
            self.close_step()
            slot = step % r.belief_slots
            if r.vague[slot]:
                self._write_out(step, row, block)
                continue
            copy(n, r.x + slot * n, x + row * n)
            copy(n * n, self.published(slot), P + row * n * n)
            status[row] = self.status(step, P + row * n * n, age + row)
            if row and r.gains == NULL:
                for i in range(SCORES):
                    totals[row * SCORES + i] = totals[(row - 1) * SCORES + i] + r.innovations[slot * SCORES + i]
            else:
                copy(SCORES, self.settled, totals + row * SCORES)
                for i in range(r.belief_slots * SCORES):
                    totals[row * SCORES + i % SCORES] += r.innovations[i]
            if notes != NULL:
                copy((2 * n + 1) * n, r.notes, notes + row * (2 * n + 1) * n)
            if not row % 1024:
                PyErr_CheckSignals()
        self.relocate()  # which lets go of these arrays

    def smooth_back(self, x, P, notes, r, N, long long step, long long known_from):
        return smooth_back(&self.rings, <double*>data(x), <double*>data(P), <double*>data(notes),
                           <double*>data(r), <double*>data(N), step, known_from)

    cdef int linear_step(self, long long step, const double* gain, bint judged) except -1:
        cdef Rings* r = &self.rings
        if self.view is None or step == r.start or r.correlated or r.applied[(step - 1) % r.evidence_slots] != DOUBTFUL:
            return filter_step(r, step, gain, judged)
        look_ahead(r, self.view, step - 1)
        r.playing = playing_at(r, step)
        cdef bint done = filter_step(r, step, gain, judged)
        r.playing = NULL
        return done

    cpdef kalman_pass(self, long long first, long long last):
        cdef long long step
        cdef bint linear = self.dynamics is None and self.measurement is None
        for step in range(first, last + 1):
            if not (self.linear_step(step, NULL, True) if linear
                    else curved_step(&self.rings, step, self.dynamics, self.measurement)):
                reference.kalman_pass(self.system, self.evidence, self.beliefs, step, step)
            if self.rings.surprise != NULL:
                self.weigh(step)

    cdef void weigh(self, long long step) except *:
        cdef Rings* r = &self.rings
        cdef bint in_doubt = step != r.start and r.applied[(step - 1) % r.evidence_slots] == DOUBTFUL
        if not weigh_step(r, step, self.tables, self.trail, self.weighs_plainly and not in_doubt):
            weighing.weigh(self.system, self.evidence, self.beliefs, step)

    cdef const double* published(self, long long slot) noexcept:
        """The covariance of a step, which lasts until the next is filtered."""
        cdef Rings* r = &self.rings
        cdef int i, size = r.n * r.n
        if r.surprise == NULL:
            return r.P + slot * size
        for i in range(size):
            r.T[i] = r.P[slot * size + i] + r.extra[slot * size + i]
        return r.T

    def keeps_below(self, long long step, M):
        cdef Rings* r = &self.rings
        cdef const double* bound = numbers(M)
        cdef int i
        cdef double size
        coast(r, r.n, r.A, r.Q, r.P + step % r.belief_slots * r.n * r.n, r.S)
        for i in range(r.n * r.n):
            size = max(fabs(r.S[i]), fabs(bound[i])) or 1.0
            r.S[i] = bound[i] - r.S[i] + (0 if i % (r.n + 1) else ROUNDING * size)
        return factorise(r.n, r.S)

    def gain_step(self, long long step):
        cdef Rings* r = &self.rings
        done = r.counts[step % r.evidence_slots] < 2 and self.linear_step(step, r.gains, True)
        return bool(done) or DelayBuffer.gain_step(self, step)

    def mixture_step(self, long long step, before, double fail, double recover, int memory):
        after = None
        if step != self.rings.start and not self.drifts:
            after = advance_mixture(&self.rings, step, before, fail, recover, memory)
        return DelayBuffer.mixture_step(self, step, before, fail, recover, memory) if after is None else after

    cdef void filter(self, long long first, long long last) except *:
        cdef Rings* r = &self.rings
        cdef long long step, oldest = last - self.reach
        if self.refilter is not None:
            self.refilter(first, last)
        elif r.gains == NULL:
            Kernels.kalman_pass(self, first, last)
        else:
            for step in range(max(oldest, r.start), last + 1):
                if not self.linear_step(step, r.gains + (last - step) * r.n * r.m, step == oldest):
                    reference.static_gain_step(self.system, self.evidence, self.beliefs, self.gains, step, last)

    cdef void close_step(self) except *:
        cdef Rings* r = &self.rings
        cdef long long i, step = self.open
        cdef double* innovations = r.innovations + step % r.belief_slots * SCORES
        for i in range(SCORES):
            self.settled[i] += innovations[i]
            innovations[i] = 0
        self.filter(self.changed, step)
        if r.heard[step % r.evidence_slots]:
            self.freshen(step)
        self.open = self.changed = step + 1
        cdef long long slot = (self.open + r.evidence_slots - r.belief_slots) % r.evidence_slots
        for i in range(r.counts[slot] * r.m):
            r.readings[slot * r.rows * r.m + i] = NAN
        memset(r.drive + slot * r.n, 0, r.n * sizeof(double))
        memset(r.inputs + slot * r.p, 0, r.p * sizeof(double))
        r.counts[slot], r.applied[slot], r.heard[slot] = 0, NAN, False


class CompiledBuffer(Kernels, DelayBuffer):
    def __getstate__(self):
        names = ("max_delay", "reach", "open", "changed", "refilter")
        return vars(self) | {name: getattr(self, name) for name in names}

    def __setstate__(self, state):
        for name, value in state.items():
            setattr(self, name, value)
        self.relocate()

    def __reduce__(self):
        return _blank, (), self.__getstate__()


def _blank():
    return CompiledBuffer.__new__(CompiledBuffer)
