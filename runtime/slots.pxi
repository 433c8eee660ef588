# Building instances of classes that have __slots__, without their __init__, which is in Python and would take
# longer than a small step of the filter.

from cpython.object cimport PyObject, PyTypeObject
from cpython.ref cimport Py_INCREF

cdef extern from "Python.h":
    """
    #include <structmember.h>
    #define SLOT_OFFSET(descriptor) (((PyMemberDescrObject*)(descriptor))->d_member->offset)
    """
    object PyType_GenericAlloc(PyTypeObject*, Py_ssize_t)
    Py_ssize_t SLOT_OFFSET(object)


cdef void find_slots(type kind, str names, Py_ssize_t* offsets) except *:
    """Where each of these lies in an instance. They must be all of its slots."""
    if sorted(names.split()) != sorted(kind.__slots__):
        raise ImportError(f"they were built for another {kind.__name__}; install again")
    for place, name in enumerate(names.split()):
        offsets[place] = SLOT_OFFSET(getattr(kind, name))


cdef inline object instance(type kind, const Py_ssize_t* offsets, tuple values):
    """`values` are in the order of the names that `find_slots` was given."""
    cdef Py_ssize_t i
    made = PyType_GenericAlloc(<PyTypeObject*>kind, 0)
    for i in range(len(values)):
        Py_INCREF(values[i])
        (<PyObject**>(<char*><PyObject*>made + offsets[i]))[0] = <PyObject*>values[i]
    return made
