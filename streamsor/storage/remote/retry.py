"""Tells a server's passing failures from its lasting ones, and tries again after the former."""

import errno
import random
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http import HTTPStatus
from typing import TypeVar

from streamsor.common.errors import MissingFileError, StreamsorError
from streamsor.common.text import printable

T = TypeVar("T")

WAITS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0)  # seconds between attempts
_LONGEST_WAIT = 30  # seconds, even if a server's Retry-After asks for more
_PATIENCE = 120  # seconds, after which no further attempt starts
_PASSING_ERRNOS = (errno.EBUSY, errno.EAGAIN, errno.ENETUNREACH, errno.EHOSTUNREACH)
# These statuses mean a timeout, "too early" and "too many requests".
_PASSING_STATUSES = (408, 425, 429)
_ACCESS_STATUSES = (400, 401, 403, 407)  # S3 answers 400 to an expired token
# The HTTP clients' errors are matched by name, because each client is an optional package.
_PASSING_NAMES = {
    *("ClientConnectionError", "ClientPayloadError", "HTTPClientError", "ConnectionError"),
    *("IncompleteRead", "IncompleteReadError", "ProtocolError", "ChunkedEncodingError", "Timeout"),
}
_CHECK_ACCESS = (
    "Check that the URL's token or the keys in --storage-options (storage_options= in Python) "
    "are right and have not expired."
)
_TRY_LATER = "The fault is the server's or the network's; try later."


class ServerError(StreamsorError):
    """A request failed. It is not a ValueError or an OSError, as readers take those for damage."""

    refused = False  # the server answered, and asking again would not change its mind


class ShortReplyError(ConnectionError):
    """A reply held other bytes than were asked for, or fewer."""


@dataclass(frozen=True, kw_only=True)
class _Failure:
    cause: str
    remedy: str = "Check the URL and --storage-options (storage_options= in Python)."
    passing: bool = False  # another attempt may succeed
    absent: bool = False  # the file does not exist
    wait: float = 0.0  # the seconds that the server asked to be left alone for


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error`, and the errors that led to it."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def patiently(
    request: Callable[[], T], name: str, scrub: Callable[[str], str], *, once: bool = False
) -> T:
    """Call `request` and return its result, trying again after passing failures unless `once`.

    A server's own "not found" becomes a MissingFileError, and any other failure a ServerError.
    `scrub` takes the secrets out of whatever the message quotes.
    """
    started = time.monotonic()
    waits = iter(() if once else WAITS)
    attempts = 0
    while True:
        attempts += 1
        try:
            return request()
        except (StreamsorError, MemoryError):
            raise
        except Exception as error:
            failure = _diagnose(error, scrub)
        # Errors are raised outside the `except`, so that they are not chained to the library's
        # error, which may quote a token.
        if failure.absent:
            raise MissingFileError(f"{name} does not exist; check the URL")
        wait = next(waits, None)
        if not failure.passing or wait is None or time.monotonic() - started > _PATIENCE:
            tried = f", after {attempts} attempts" if attempts > 1 else ""
            lasting = ServerError(f"cannot read {name}: {failure.cause}{tried}. {failure.remedy}")
            lasting.refused = not failure.passing
            raise lasting
        # Workers that failed together should not all come back at once.
        jitter = random.SystemRandom().uniform(0.75, 1.25)
        time.sleep(max(wait * jitter, min(failure.wait, _LONGEST_WAIT)))


def _diagnose(error: Exception, scrub: Callable[[str], str]) -> _Failure:
    """What went wrong, judged by `error` and by the errors that led to it.

    `error` alone would mislead, because fsspec turns many failures into FileNotFoundError.
    """
    chain = list(causes(error))
    for each in chain:
        if (status := _status(each)) is not None:
            return _diagnose_status(status, each, scrub)

    def words(each: BaseException) -> str:
        return printable(scrub(str(each))).rstrip(".") or type(each).__name__

    for each in chain:
        unknown_host = isinstance(each, socket.gaierror) and each.errno != socket.EAI_AGAIN
        if unknown_host or isinstance(each, ssl.SSLCertVerificationError):
            return _Failure(cause=f"the server cannot be reached ({words(each)})")
    for each in chain:
        if _is_passing(each):
            cause = f"the connection to the server failed ({words(each)})"
            return _Failure(cause=cause, remedy=_TRY_LATER, passing=True)
    if any(map(_is_denial, chain)):
        remedy = f'{_CHECK_ACCESS} A public bucket needs {{"anon": true}}.'
        return _Failure(cause=f"access was refused ({words(error)})", remedy=remedy)
    # An archive raises a KeyError for a member that it lacks.
    absent = FileNotFoundError | IsADirectoryError | NotADirectoryError | KeyError
    return _Failure(
        cause=f"{type(error).__name__}: {words(chain[-1])}",
        absent=all(isinstance(each, absent) for each in chain),
    )


def _diagnose_status(status: int, error: BaseException, scrub: Callable[[str], str]) -> _Failure:
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status), "")
    s3_code = _s3_reply(error).get("Error", {}).get("Code", "")
    cause = f"the server answered {status}{phrase}"
    if s3_code.isalpha():
        cause += f" ({printable(scrub(s3_code))})"
    server_fault = status >= 500 and status != HTTPStatus.NOT_IMPLEMENTED
    if status in _PASSING_STATUSES or server_fault or "Timeout" in s3_code:
        asked = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
        wait = float(asked) if asked.isdecimal() else 0.0
        return _Failure(cause=cause, remedy=_TRY_LATER, passing=True, wait=wait)
    if status in _ACCESS_STATUSES:
        return _Failure(cause=cause, remedy=_CHECK_ACCESS)
    return _Failure(cause=cause, absent=status == HTTPStatus.NOT_FOUND)


def _s3_reply(error: BaseException) -> dict[str, dict[str, str]]:
    reply = getattr(error, "response", None)
    return reply if isinstance(reply, dict) else {}


def _status(error: BaseException) -> int | None:
    """The HTTP status that the server sent, wherever this kind of error keeps it."""
    # aiohttp calls a reply that it cannot parse a 400, and keeps the parser's error as the cause.
    if type(error).__name__ == "ClientResponseError" and error.__cause__ is not None:
        return None
    places = (
        _s3_reply(error).get("ResponseMetadata", {}).get("HTTPStatusCode"),
        getattr(getattr(error, "response", None), "status_code", None),
        *(vars(error).get(name) for name in ("status", "status_code", "code")),
    )
    if type(error).__module__.startswith("aiohttp.http"):  # the parser's error, also called a 400
        return None
    return next((each for each in places if isinstance(each, int) and 300 <= each < 600), None)


def _is_denial(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or "Credentials" in type(error).__name__


def _is_passing(error: BaseException) -> bool:
    return (
        isinstance(error, ConnectionError | TimeoutError)
        or getattr(error, "errno", None) in _PASSING_ERRNOS
        or any(kind.__name__ in _PASSING_NAMES for kind in type(error).__mro__)
    )
