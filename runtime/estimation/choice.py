"""Which kernels to use. Asking loads neither, nor numpy."""

import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path


def kernels_wanted() -> str:
    """The compiled ones if they were built for this Python, unless FARSTATE_KERNELS=numpy."""
    built = any(
        Path(__file__).with_name("kernels").joinpath(f"compiled{end}").exists() for end in EXTENSION_SUFFIXES
    )
    return "compiled" if built and os.environ.get("FARSTATE_KERNELS") != "numpy" else "numpy"
