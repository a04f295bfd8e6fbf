"""The entry point: signals, errors and exit statuses."""

import logging
import os
import signal
import sys
import warnings
from typing import NoReturn

import click

from streamsor.cli.commands import commands
from streamsor.cli.report import say
from streamsor.common.errors import InputError, StreamsorError


def _interrupt(number: int, frame: object) -> None:
    # The first signal unwinds the command and cleans up. A second one ends it at once.
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)
    # The exception can land inside a lock, and a thread pool would log a traceback about that.
    logging.disable()
    raise KeyboardInterrupt


def _show_warning(message: object, *where: object, **more: object) -> None:
    say(f"warning: {message}")


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _fail(status: int, message: str) -> NoReturn:
    for line in f"streamsor: {message}".split("\n"):
        say(line)
    sys.exit(status)


def main() -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.showwarning = _show_warning
    log = logging.getLogger("streamsor")  # it tells how each output was written
    log.handlers, log.propagate = [_Saying()], False
    log.setLevel(logging.INFO)
    try:
        commands.main(prog_name="streamsor", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail(1, "interrupted. Any earlier output is unchanged.")
    except Exception as error:
        if os.environ.get("STREAMSOR_DEBUG"):
            raise
        if isinstance(error, StreamsorError):
            _fail(2 if isinstance(error, InputError) else 1, f"error: {error}")
        if isinstance(error, MemoryError):
            _fail(1, "error: out of memory. Give a --memory that this machine has free.")
        _fail(1, f"error: {type(error).__name__}: {error}\nSTREAMSOR_DEBUG=1 shows the traceback.")
