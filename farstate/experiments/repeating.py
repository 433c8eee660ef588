"""Whether the user's code gives the same run for the same seed. Many runs share a process, so it may not."""

import numpy as np

UNREPEATABLE = (
    "the same seed gave another result when it was run again. Your code keeps something from one run to the "
    "next, such as a static or a global variable, or draws random numbers that no seed fixes; reset or seed "
    "it in the factory"
)


def repeats(first: object, again: object) -> bool:
    """To a millionth of each column's size, since a solver on several threads rounds as it pleases."""
    one, other = (np.nan_to_num(np.array(each, float)) for each in (first, again))
    if one.shape != other.shape:
        return False
    return bool((np.abs(one - other) <= 1e-6 * np.abs(one).max(axis=0, initial=0)).all())
