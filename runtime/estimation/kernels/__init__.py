"""The arithmetic of filtering: compiled if that was built, unless FARSTATE_KERNELS=numpy."""

import warnings

from runtime.estimation.choice import kernels_wanted
from runtime.estimation.kernels.delay_buffer import DelayBuffer

IN_USE = "numpy"
Buffer: type[DelayBuffer] = DelayBuffer

if kernels_wanted() == "compiled":
    try:
        from runtime.estimation.kernels.compiled import CompiledBuffer
    except ImportError as error:
        warnings.warn(
            f"the compiled kernels do not load, so the slower numpy ones are used: {error}", stacklevel=1
        )
    else:
        IN_USE, Buffer = "compiled", CompiledBuffer
