"""The compiled loops, or None where they could not be built."""

from importlib import import_module
from types import ModuleType

KERNEL: ModuleType | None
try:
    KERNEL = import_module("streamsor.algorithms.background.kernels._background_kernel")
except ImportError:  # installed without a C compiler
    KERNEL = None
