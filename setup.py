"""Builds the compiled loops. Without a C compiler the install goes on, and NumPy stands in."""

import sys

from setuptools import Extension, setup

# Comparisons that may trap are not vectorised, nor are roots that may set errno.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-fno-trapping-math", "-fno-math-errno"]


def kernel(path, *headers):
    return Extension(
        path.replace("/", "."),
        [f"{path}.c"],
        depends=list(headers),
        extra_compile_args=FLAGS,
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        kernel(
            "streamsor/algorithms/background/kernels/_background_kernel",
            "streamsor/algorithms/background/kernels/_cleaning.h",
            "streamsor/algorithms/background/kernels/_marking.h",
            "streamsor/algorithms/background/kernels/_regression.h",
        ),
        kernel("streamsor/algorithms/robust/_alm_kernel"),
        kernel("streamsor/engine/kernels/_gap_kernel", "streamsor/engine/kernels/_gap_kernel.h"),
        kernel(
            "streamsor/engine/kernels/_product_kernel",
            "streamsor/engine/kernels/_product_kernel.h",
            "streamsor/engine/kernels/_gram_kernel.h",
            "streamsor/engine/kernels/_gram_integers.h",
        ),
        kernel(
            "streamsor/engine/kernels/_sparse_kernel", "streamsor/engine/kernels/_sparse_kernel.h"
        ),
        kernel("streamsor/storage/_map_guard"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
