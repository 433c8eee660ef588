# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, binding=False
"""The commonest packets, compiled: one sample with no deviations, a plan, and its acknowledgement.

codec.py states the rules. Each function returns None for anything else, and the codec then does the work.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.tuple cimport PyTuple_SET_ITEM
from libc.math cimport NAN, fabs
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from runtime import limits
from runtime.wire.messages import ACK_HISTORY, Packet, Plan, PlanAck, Sample, Samples

include "../slots.pxi"

cnp.import_array()

cdef enum:
    MOST_PLANNED = 512  # values in a plan; a longer one is left to the codec
    OF_SAMPLES = 0
    OF_PLAN = 7
    OF_PLAN_ACK = 8
    NIL = 0xC0
    DOUBLE = 0xCB
    UINT8 = 0xCC  # and the next three are of 16, 32 and 64 bits
    SHORT_ARRAY = 0x90
    ARRAY = 0xDC

cdef type PACKET = Packet, SAMPLES = Samples, SAMPLE = Sample, PLAN = Plan, PLAN_ACK = PlanAck
cdef Py_ssize_t[7] PACKET_SLOTS
cdef Py_ssize_t[2] SAMPLES_SLOTS
find_slots(PACKET, "sensor session sequence clock time message stream", PACKET_SLOTS)
find_slots(SAMPLES, "samples step", SAMPLES_SLOTS)
cdef Py_ssize_t[3] PLAN_SLOTS, PLAN_ACK_SLOTS
find_slots(PLAN, "step session inputs", PLAN_SLOTS)
find_slots(PLAN_ACK, "step age inputs", PLAN_ACK_SLOTS)
cdef uint64_t READINGS = limits.READINGS_PER_STEP, HORIZON = limits.HORIZON, HISTORY = ACK_HISTORY
cdef double MAGNITUDE = limits.MAGNITUDE
cdef uint32_t[256] CRC_TABLE


cdef void fill_table() noexcept:
    cdef uint32_t byte, value
    for byte in range(256):
        value = byte
        for _ in range(8):
            value = (value >> 1) ^ (0xEDB88320u * (value & 1))
        CRC_TABLE[byte] = value


fill_table()


cdef uint32_t crc(const uint8_t* data, Py_ssize_t size) noexcept:
    cdef uint32_t value = 0xFFFFFFFFu
    cdef Py_ssize_t i
    for i in range(size):
        value = CRC_TABLE[(value ^ data[i]) & 0xFF] ^ (value >> 8)
    return ~value


cdef inline uint8_t* put(uint8_t* out, uint64_t value, int size) noexcept:
    cdef int i
    for i in range(size):
        out[i] = <uint8_t>(value >> 8 * (size - 1 - i))
    return out + size


cdef inline uint8_t* put_whole(uint8_t* out, uint64_t value) noexcept:
    cdef int kind = (value >> 8 > 0) + (value >> 16 > 0) + (value >> 32 > 0)
    if value < 128:
        return put(out, value, 1)
    return put(put(out, UINT8 + kind, 1), value, 1 << kind)


cdef inline long long whole(object value) noexcept:
    """Negative unless it is an int that fits."""
    cdef int overflow = 0
    return PyLong_AsLongLongAndOverflow(value, &overflow) if type(value) is int else -1


def pack(int version, bint with_crc, fingerprint, sensor, session, sequence, clock, time, message):
    cdef uint8_t[96 + 9 * MOST_PLANNED] space
    cdef uint8_t* out = space
    cdef long long[9] fields
    cdef uint64_t bits
    cdef Py_ssize_t i, kind
    if type(message) is SAMPLES and len(message.samples) == 1:
        kind = OF_SAMPLES
        step, number, values, std = message.samples[0]
        if std is not None:
            return None
    elif type(message) is PLAN:
        kind, step, number, values = OF_PLAN, message.step, message.session, message.inputs
    elif type(message) is PLAN_ACK:
        kind, step, number, values = OF_PLAN_ACK, message.step, message.age, message.inputs
    else:
        return None
    if not cnp.PyArray_CheckExact(values):
        return None
    cdef cnp.ndarray array = <cnp.ndarray>values
    cdef Py_ssize_t m = cnp.PyArray_SIZE(array)
    if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(array) or m > MOST_PLANNED:
        return None
    if cnp.PyArray_NDIM(array) != (1 if kind == OF_SAMPLES else 2):
        return None
    cdef const double* numbers = <double*>cnp.PyArray_DATA(array)
    fields = [kind, whole(fingerprint), whole(sensor), whole(session), whole(sequence), whole(clock), whole(step),
              whole(time), whole(number)]
    for i in range(9):
        if fields[i] < 0:
            return None
    fields[7] //= 1000
    out = put(put(out, version, 1), SHORT_ARRAY + (9 if kind == OF_SAMPLES else 10), 1)
    for i in range(8):
        out = put_whole(out, fields[i])
    if kind == OF_SAMPLES:
        out = put(put(put(out, SHORT_ARRAY + 1, 1), SHORT_ARRAY + 3, 1), 0, 1)
    out = put_whole(out, fields[8])
    out = put(out, SHORT_ARRAY + m, 1) if m < 16 else put(put(out, ARRAY, 1), m, 2)
    for i in range(m):
        memcpy(&bits, numbers + i, 8)
        if kind == OF_SAMPLES and numbers[i] != numbers[i]:
            out = put(out, NIL, 1)
        else:
            out = put(put(out, DOUBLE, 1), bits, 8)
    if with_crc:
        out = put(out, crc(space, out - space), 4)
    return PyBytes_FromStringAndSize(<char*>space, out - space)


cdef struct Cursor:
    const uint8_t* at
    Py_ssize_t left
    bint sound  # until anything is found that is not as expected


cdef inline uint64_t take(Cursor* c, int size) noexcept:
    cdef uint64_t value = 0
    cdef int i
    if c.left < size:
        c.sound = False
        return 0
    for i in range(size):
        value = value << 8 | c.at[i]
    c.at, c.left = c.at + size, c.left - size
    return value


cdef inline void expect(Cursor* c, uint64_t value, int size) noexcept:
    if take(c, size) != value:
        c.sound = False


cdef inline uint64_t take_whole(Cursor* c) noexcept:
    cdef uint64_t mark = take(c, 1)
    if UINT8 <= mark < UINT8 + 4:
        return take(c, 1 << (mark - UINT8))
    c.sound = c.sound and mark < 128
    return mark


cdef object take_values(Cursor* c, int dimensions, cnp.npy_intp* shape):
    """They must end the packet. Only a reading, which has one dimension, may have blanks or be infinite."""
    cdef uint64_t bits
    cdef Py_ssize_t i
    array = cnp.PyArray_EMPTY(dimensions, shape, cnp.NPY_DOUBLE, 0)
    cdef double* values = <double*>cnp.PyArray_DATA(<cnp.ndarray>array)
    for i in range(cnp.PyArray_SIZE(<cnp.ndarray>array)):
        bits, values[i] = take(c, 1), NAN
        if bits != NIL:
            c.sound = c.sound and bits == DOUBLE
            bits = take(c, 8)
            memcpy(values + i, &bits, 8)
        c.sound = c.sound and (dimensions == 1 or fabs(values[i]) <= MAGNITUDE)
    c.sound = c.sound and not c.left
    return array


cdef object take_samples(Cursor* c, uint64_t step, cnp.npy_intp m):
    cdef Py_ssize_t i
    expect(c, (SHORT_ARRAY + 1) << 16 | (SHORT_ARRAY + 3) << 8, 3)
    cdef uint64_t reading = take_whole(c)
    expect(c, SHORT_ARRAY + m if m < 16 else ARRAY << 16 | m, 1 if m < 16 else 3)
    y = take_values(c, 1, &m)
    if not c.sound or reading >= READINGS:
        return None
    sample = PyType_GenericAlloc(<PyTypeObject*>SAMPLE, 4)
    for i, item in enumerate((step, reading, y, None)):
        Py_INCREF(item)
        PyTuple_SET_ITEM(sample, i, item)
    return instance(SAMPLES, SAMPLES_SLOTS, ((sample,), step))


cdef object take_plan(Cursor* c, uint64_t kind, uint64_t step, uint64_t width):
    cdef uint64_t number = take_whole(c), mark = take(c, 1)
    cdef uint64_t size = take(c, 2) if mark == ARRAY else mark - SHORT_ARRAY if mark >> 4 == SHORT_ARRAY >> 4 else 0
    cdef uint64_t most = HORIZON if kind == OF_PLAN else min(HISTORY, step + 1)
    if not c.sound or not 0 < size <= most * width or size % width:
        return None
    cdef cnp.npy_intp[2] shape = [size // width, width]
    inputs = take_values(c, 2, shape)
    if not c.sound:
        return None
    if kind == OF_PLAN:
        return instance(PLAN, PLAN_SLOTS, (step, number, inputs))
    return instance(PLAN_ACK, PLAN_ACK_SLOTS, (step, number, inputs))


def unpack(int version, bint with_crc, uint64_t fingerprint, cnp.npy_intp outputs, uint64_t inputs, payload):
    """Without a CRC, the caller has checked the packet, and has taken its MAC off."""
    if type(payload) is not bytes or PyBytes_GET_SIZE(payload) < 4:
        return None
    cdef Cursor c = Cursor(<const uint8_t*>PyBytes_AS_STRING(payload), PyBytes_GET_SIZE(payload) - 4 * with_crc, True)
    cdef Cursor check = Cursor(c.at + c.left, 4, True)
    cdef uint64_t[8] fields
    cdef Py_ssize_t i
    if with_crc and take(&check, 4) != crc(c.at, c.left):
        return None
    expect(&c, version, 1)
    cdef uint64_t length = take(&c, 1) - SHORT_ARRAY
    for i in range(8):
        fields[i] = take_whole(&c)
    if not c.sound or fields[1] not in (0, fingerprint) or fields[6] >> 48 or fields[7] >> 53:
        return None
    message = None
    if fields[0] == OF_SAMPLES and length == 9:
        message = take_samples(&c, fields[6], outputs)
    elif fields[0] in (OF_PLAN, OF_PLAN_ACK) and length == 10:
        message = take_plan(&c, fields[0], fields[6], inputs)
    if message is None:
        return None
    return instance(PACKET, PACKET_SLOTS, (fields[2], fields[3], fields[4], fields[5], fields[7] * 1000, message, None))
