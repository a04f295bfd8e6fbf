"""A remote file as the seekable binary file that readers and libraries expect."""

import io
import os
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError
from streamsor.storage.remote.fetched import SEGMENT_BYTES, Fetched
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.server import Remote

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# A server that cannot send part of a file is still usable for a file this small.
_HOLD_BYTES = 64 * 10**6
_LARGEST_REQUEST = 2**26  # bytes, for a file that is not buffered

# A buffered file fetches and caches whole segments, and reads ahead. The next three count segments.
_LEAST_AHEAD = 4
_MOST_AHEAD = 128
_KEPT = 512
_REMEMBERED = 32  # how many past requests a new one is compared with, to see if it continues one


@dataclass(kw_only=True)
class _Stretch:
    """The segments that one request fetched."""

    stop: int  # the segment after its last one
    ahead: int  # how many segments it was allowed to read ahead
    continued: bool = False  # whether a later request has gone on from it


@dataclass
class Failures:
    """The requests that have failed inside `noting_failures`."""

    reads: list[ServerError] = field(default_factory=list)
    # Refusals to open a file are kept apart, and are no error by themselves: if the file is one
    # that another links to, the rest of the linking file is still usable.
    refusals: list[ServerError] = field(default_factory=list)


_failures: ContextVar[Failures | None] = ContextVar("failures", default=None)


@contextmanager
def noting_failures() -> Iterator[Failures]:
    """Collect this thread's failed reads, since a library may take one for the end of the file."""
    # Refusals are shared with an enclosing context, because one that is met while a file is listed
    # may explain an error when an array is chosen.
    outer = _failures.get()
    failures = Failures(refusals=outer.refusals if outer else [])
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


class RemoteFile(io.RawIOBase):
    """A remote file, open for reading.

    It has no `name` attribute, so no library can quote the URL or look for local files beside it.
    """

    mode = "rb"

    def __init__(
        self, remote: Remote, length: int | None, *, buffered: bool, fetched: Fetched | None = None
    ):
        self._fetched = fetched
        self._remote = remote
        self._buffered = buffered
        self._position = 0
        self._segments: OrderedDict[int, bytes] = OrderedDict()
        self._stretches: deque[_Stretch] = deque(maxlen=_REMEMBERED)
        self.whole: bytes | None = None  # the file, if its server cannot send part of it
        self.length = self._measure() if length is None else length

    def _measure(self) -> int:
        """Find the file's length. If the server cannot send part of the file, fetch all of it."""
        try:
            first = self._remote.get(span=(0, 1))
        except ServerError as error:
            if failures := _failures.get():
                (failures.refusals if error.refused else failures.reads).append(error)
            raise
        if first.page:
            raise page_error(self._remote.name)
        if first.ranged and (length := first.length or self._remote.size()) is not None:
            return length
        if (first.length or 0) <= _HOLD_BYTES:
            self.whole = self._remote.get(most=_HOLD_BYTES).data
        if self.whole is None or len(self.whole) > _HOLD_BYTES:
            raise InputError(
                f"the server of {self._remote.name} cannot send part of a file; download it first"
            )
        return len(self.whole)

    def __repr__(self) -> str:
        return f"<{self._remote.name}>"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = int(offset) + (0, self._position, self.length)[whence]
        if position < 0:
            raise OSError("a position before the start of the file was asked for")
        self._position = position
        return position

    def close(self) -> None:
        self._segments.clear()
        self._remote.close()
        super().close()

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.length - self._position, 0)
        data = bytearray(left if size is None or size < 0 else min(size, left))
        self.readinto(data)
        return bytes(data)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        size = max(min(view.nbytes, self.length - self._position), 0)
        done = 0
        while done < size:
            part = self._part(self._position + done, size - done)
            view.cast("B")[done : done + len(part)] = part
            done += len(part)
        self._position += size
        return size

    def _part(self, offset: int, size: int) -> bytes | memoryview:
        """Some bytes from `offset` on, and at most `size`."""
        if self.whole is not None:
            return memoryview(self.whole)[offset : offset + size]
        segment, skipped = divmod(offset, SEGMENT_BYTES)
        if self._fetched and segment not in self._segments and (kept := self._fetched.get(segment)):
            return memoryview(kept)[skipped : skipped + size]
        if not self._buffered:
            stop = offset + min(size, _LARGEST_REQUEST)
            lacking = self._lacking_until(segment, -(-stop // SEGMENT_BYTES))
            return self._fetch(offset, min(stop, lacking * SEGMENT_BYTES) - offset)
        if segment not in self._segments:
            self._load(segment, -(-(skipped + size) // SEGMENT_BYTES))
        self._segments.move_to_end(segment)
        return memoryview(self._segments[segment])[skipped : skipped + size]

    def _lacking_until(self, segment: int, stop: int) -> int:
        """Where a request from `segment` to `stop` can end, since opening has fetched the next."""
        return self._fetched.first_among(range(segment + 1, stop)) if self._fetched else stop

    def _ahead(self, segment: int) -> int:
        """How many segments to fetch from `segment` on.

        A reader that moves forward, even in hops, gets more segments with each request. Workers
        that share the file each move forward from a place of their own. They divide the cache
        between them, so that none pushes out what another has yet to read.
        """
        ends = [each for each in self._stretches if not each.continued]
        behind = [each for each in ends if 0 <= segment - each.stop <= _MOST_AHEAD // 2]
        if not behind:
            return _LEAST_AHEAD
        last = max(behind, key=lambda each: each.stop)
        last.continued = True
        readers = 1 + sum(each.ahead > _LEAST_AHEAD for each in ends if each is not last)
        return min(4 * last.ahead, _MOST_AHEAD, _KEPT // (2 * readers))

    def _load(self, segment: int, needed: int) -> None:
        ahead = self._ahead(segment)
        stop = segment + min(max(needed, ahead), _MOST_AHEAD)
        stop = next((each for each in range(segment, stop) if each in self._segments), stop)
        stop = self._lacking_until(segment, stop)
        self._stretches.append(_Stretch(stop=stop, ahead=ahead))
        data = self._fetch(
            segment * SEGMENT_BYTES,
            min(stop * SEGMENT_BYTES, self.length) - segment * SEGMENT_BYTES,
        )
        for start in range(0, len(data), SEGMENT_BYTES):
            number = segment + start // SEGMENT_BYTES
            self._segments[number] = data[start : start + SEGMENT_BYTES]
            if self._fetched:
                self._fetched.put(number, self._segments[number])
        while len(self._segments) > _KEPT:
            self._segments.popitem(last=False)

    def _fetch(self, offset: int, size: int) -> bytes:
        failures = _failures.get()
        # A library may read on after a failure, and would wait through the retries every time.
        if failures and failures.reads:
            raise failures.reads[0]
        try:
            reply = self._remote.get(span=(offset, size))
            if reply.page:
                raise page_error(self._remote.name)
            if len(reply.data) != size or reply.length not in (None, self.length):
                raise ServerError(
                    f"{self._remote.name} changed while it was being read. Wait for its writer "
                    "to finish and open it again, or work on a copy."
                )
        except (ServerError, FileNotFoundError) as error:
            failure = error if isinstance(error, ServerError) else ServerError(str(error))
            if failures is not None:
                failures.reads.append(failure)
            raise failure from None
        return reply.data


def page_error(name: str) -> ServerError:
    """The error for a server that sent a web page in place of the file `name`."""
    error = ServerError(
        f"cannot read {name}: the server sent a web page in its place, such as a login form or a "
        "folder's listing. Check that the URL leads to the data itself, and that its token holds."
    )
    error.refused = True
    return error
