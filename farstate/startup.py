"""What one of our own processes does before anything else is imported."""

import os
import sys

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""Threads slow small matrices down, and would compete with the other nodes for a core."""


def prepare_process() -> None:
    for variable, value in ONE_THREAD.items():
        os.environ.setdefault(variable, value)
    # The user's own runtime.py, or any other file of theirs, must not be imported in place of ours.
    here = os.path.realpath(os.curdir)
    if here != os.path.realpath(__file__).rsplit(os.sep, 2)[0]:
        sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != here]
