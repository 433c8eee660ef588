"""Whether the user's code gives the same run for the same seed. Many runs share a process, so it may not."""

from collections.abc import Sequence

import numpy as np

UNREPEATABLE = (
    "the same seed gave another result when it was run again. Your code keeps something from one run to the "
    "next, such as a static or a global variable, or draws random numbers that no seed fixes; reset or seed "
    "it in the factory"
)


def repeats(first: Sequence[float | None], again: Sequence[float | None]) -> bool:
    """To a millionth, since a solver on several threads rounds as it pleases."""
    one, other = np.array(first, float), np.array(again, float)
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
