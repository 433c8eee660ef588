"""The arithmetic of filtering: compiled if that was built, unless FARSTATE_KERNELS=numpy."""

import os

from runtime.kernels.delay_buffer import DelayBuffer

IN_USE = "numpy"
Buffer: type[DelayBuffer] = DelayBuffer

if os.environ.get("FARSTATE_KERNELS") != "numpy":
    try:
        from runtime.kernels.compiled import CompiledBuffer
    except ImportError:
        pass
    else:
        IN_USE, Buffer = "compiled", CompiledBuffer
