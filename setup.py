"""Builds the compiled kernels. With no compiler the install goes on, and the numpy ones are used."""

import sys

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = ("runtime/estimation/kernels/compiled.pyx", "runtime/wire/compiled.pyx")

extensions = [
    Extension(
        source.removesuffix(".pyx").replace("/", "."),
        [source],
        include_dirs=[numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-g0", "-Wno-attributes"],
    )
    for source in SOURCES
]
extensions = cythonize(extensions, build_dir="build")
for extension in extensions:
    extension.optional = True
setup(ext_modules=extensions)
