"""The errors and warnings that users see."""

import contextlib
import os
import sys
import warnings
from importlib import import_module
from typing import Any


class StreamsorError(Exception):
    """A failure whose message names its cause and its remedy."""


class InputError(StreamsorError, ValueError):
    """The data, a path or an option cannot be used as given."""


# The built-in class comes first below, or these could not be pickled back from a worker.


class MissingFileError(FileNotFoundError, InputError):
    """A file that is needed does not exist."""


class OutputExistsError(FileExistsError, InputError):
    """The output exists and may not be replaced."""


class MissingExtraError(ImportError, InputError):
    """An optional dependency is not installed."""


class StorageError(OSError, StreamsorError):
    """Scratch space, a checkpoint or an output could not be written."""


class ConvergenceWarning(UserWarning):
    """A run stopped before it reached its tolerance or its target."""


class InputWarning(UserWarning):
    """The input was read, but perhaps not as it was meant: a guessed axis, unwritten chunks."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line, however deep it was raised."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    # The package's context managers are entered through contextlib.
    while frame.f_back and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def missing_extra(extra: str, purpose: str) -> MissingExtraError:
    return MissingExtraError(
        f"{purpose} needs the '{extra}' extra. Install it with: "
        f'pip install "streamsor[{extra}]" (in a clone: pip install ".[{extra}]")'
    )


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(extra, purpose) from error
