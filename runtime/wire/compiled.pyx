# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, binding=False
"""The commonest packet, compiled: one sample, with no deviations and no stream. codec.py states the rules.

Each function returns None for anything else, and the codec then does the work.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.tuple cimport PyTuple_SET_ITEM
from libc.math cimport NAN
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from runtime import limits
from runtime.wire.messages import Packet, Sample, Samples

include "../slots.pxi"

cnp.import_array()

cdef enum:
    MOST = 64  # limits.DIMENSION
    NIL = 0xC0
    DOUBLE = 0xCB
    UINT8 = 0xCC  # and the next three are of 16, 32 and 64 bits
    SHORT_ARRAY = 0x90
    ARRAY = 0xDC

cdef type PACKET = Packet, SAMPLES = Samples, SAMPLE = Sample
cdef Py_ssize_t[7] PACKET_SLOTS
cdef Py_ssize_t[2] SAMPLES_SLOTS
find_slots(PACKET, "sensor session sequence clock time message stream", PACKET_SLOTS)
find_slots(SAMPLES, "samples step", SAMPLES_SLOTS)
cdef uint64_t READINGS = limits.READINGS_PER_STEP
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
    cdef uint8_t[96 + 9 * MOST] space
    cdef uint8_t* out = space
    cdef long long[9] fields
    cdef double value
    cdef uint64_t bits
    cdef Py_ssize_t i, m
    if type(message) is not SAMPLES or len(message.samples) != 1:
        return None
    step, reading, y, std = message.samples[0]
    if std is not None or not cnp.PyArray_CheckExact(y):
        return None
    cdef cnp.ndarray array = <cnp.ndarray>y
    if cnp.PyArray_NDIM(array) != 1 or cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISBEHAVED_RO(array):
        return None
    m = cnp.PyArray_DIM(array, 0)
    fields = [0, whole(fingerprint), whole(sensor), whole(session), whole(sequence), whole(clock), whole(step),
              whole(time), whole(reading)]
    for i in range(9):
        if fields[i] < 0 or m > MOST:
            return None
    fields[7] //= 1000
    out = put(put(out, version, 1), SHORT_ARRAY + 9, 1)
    for i in range(8):
        out = put_whole(out, fields[i])
    out = put_whole(put(put(put(out, SHORT_ARRAY + 1, 1), SHORT_ARRAY + 3, 1), 0, 1), fields[8])
    out = put(out, SHORT_ARRAY + m, 1) if m < 16 else put(put(out, ARRAY, 1), m, 2)
    for i in range(m):
        value = (<double*>cnp.PyArray_GETPTR1(array, i))[0]
        memcpy(&bits, &value, 8)
        out = put(put(out, DOUBLE, 1), bits, 8) if value == value else put(out, NIL, 1)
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


def unpack(int version, bint with_crc, uint64_t fingerprint, cnp.npy_intp m, payload):
    """Without a CRC, the caller has checked the packet, and has taken its MAC off."""
    if type(payload) is not bytes or PyBytes_GET_SIZE(payload) < 4:
        return None
    cdef Cursor c = Cursor(<const uint8_t*>PyBytes_AS_STRING(payload), PyBytes_GET_SIZE(payload) - 4 * with_crc, True)
    cdef Cursor check = Cursor(c.at + c.left, 4, True)
    cdef uint64_t[9] fields
    cdef uint64_t bits
    cdef Py_ssize_t i
    if with_crc and take(&check, 4) != crc(c.at, c.left):
        return None
    expect(&c, version << 8 | SHORT_ARRAY + 9, 2)
    for i in range(8):
        fields[i] = take_whole(&c)
    expect(&c, (SHORT_ARRAY + 1) << 16 | (SHORT_ARRAY + 3) << 8, 3)
    fields[8] = take_whole(&c)
    expect(&c, SHORT_ARRAY + m if m < 16 else ARRAY << 16 | m, 1 if m < 16 else 3)
    if not c.sound or fields[0] or fields[1] not in (0, fingerprint) or fields[6] >> 48 or fields[7] >> 53:
        return None
    y = cnp.PyArray_EMPTY(1, &m, cnp.NPY_DOUBLE, 0)
    cdef double* values = <double*>cnp.PyArray_DATA(<cnp.ndarray>y)
    for i in range(m):
        bits, values[i] = take(&c, 1), NAN
        if bits != NIL:
            c.sound = c.sound and bits == DOUBLE
            bits = take(&c, 8)
            memcpy(values + i, &bits, 8)
    if not c.sound or c.left or fields[8] >= READINGS:
        return None

    sample = PyType_GenericAlloc(<PyTypeObject*>SAMPLE, 4)
    for i, item in enumerate((fields[6], fields[8], y, None)):
        Py_INCREF(item)
        PyTuple_SET_ITEM(sample, i, item)
    message = instance(SAMPLES, SAMPLES_SLOTS, ((sample,), fields[6]))
    return instance(PACKET, PACKET_SLOTS, (fields[2], fields[3], fields[4], fields[5], fields[7] * 1000, message, None))
