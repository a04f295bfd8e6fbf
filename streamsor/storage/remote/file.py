"""A remote file as the seekable binary file that readers and libraries expect."""

import io
import os
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from streamsor.common.errors import InputError
from streamsor.storage.remote.retry import ServerError
from streamsor.storage.remote.server import Remote

# A server that cannot send part of a file is still usable for a file this small.
_HOLD_BYTES = 64 * 10**6
_BLOCK = 2**16
_LEAST_AHEAD, _MOST_AHEAD, _KEPT = 4, 128, 512  # blocks
_LARGEST_REQUEST = 2**26
_REMEMBERED = 32  # requests that a later one may continue


@dataclass
class _Stretch:
    """The blocks of one request."""

    stop: int
    ahead: int  # how many it was allowed
    continued: bool = False


@dataclass
class Failures:
    reads: list[ServerError] = field(default_factory=list)
    # A linked file that may not be opened leaves the rest of the linking file usable.
    refusals: list[ServerError] = field(default_factory=list)


_failures: ContextVar[Failures | None] = ContextVar("failures", default=None)


@contextmanager
def noting_failures() -> Iterator[Failures]:
    """Collect this thread's failed reads. A library may pass over one as if the file ended."""
    # A refusal that is met while a file is listed may explain an error when an array is chosen.
    failures = Failures(refusals=outer.refusals if (outer := _failures.get()) else [])
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


class RemoteFile(io.RawIOBase):
    """It has no `name`, so no library can quote the URL or look for local files beside it."""

    mode = "rb"

    def __init__(self, remote: Remote, length: int | None, *, buffered: bool):
        self._remote, self._buffered, self._position = remote, buffered, 0
        self._blocks: OrderedDict[int, bytes] = OrderedDict()
        self._stretches: deque[_Stretch] = deque(maxlen=_REMEMBERED)
        self.whole: bytes | None = None  # the file, if its server cannot send part of it
        self.length = self._measure() if length is None else length

    def _measure(self) -> int:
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
        self._blocks.clear()
        self._remote.close()
        super().close()

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.length - self._position, 0)
        data = bytearray(left if size is None or size < 0 else min(size, left))
        self.readinto(data)
        return bytes(data)

    def readinto(self, buffer: Any) -> int:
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
        if not self._buffered:
            return self._fetch(offset, min(size, _LARGEST_REQUEST))
        block, skipped = divmod(offset, _BLOCK)
        if block not in self._blocks:
            self._load(block, -(-(skipped + size) // _BLOCK))
        self._blocks.move_to_end(block)
        return memoryview(self._blocks[block])[skipped : skipped + size]

    def _ahead(self, block: int) -> int:
        """A reader that moves forward, even in hops, gets more blocks with each request.

        Workers that share the file each move forward from a place of their own. They divide the
        cache, so that none pushes out what another has yet to read.
        """
        ends = [each for each in self._stretches if not each.continued]
        behind = [each for each in ends if 0 <= block - each.stop <= _MOST_AHEAD // 2]
        if not behind:
            return _LEAST_AHEAD
        last = max(behind, key=lambda each: each.stop)
        last.continued = True
        readers = 1 + sum(each.ahead > _LEAST_AHEAD for each in ends if each is not last)
        return min(4 * last.ahead, _MOST_AHEAD, _KEPT // (2 * readers))

    def _load(self, block: int, needed: int) -> None:
        ahead = self._ahead(block)
        stop = block + min(max(needed, ahead), _MOST_AHEAD)
        stop = next((each for each in range(block, stop) if each in self._blocks), stop)
        self._stretches.append(_Stretch(stop=stop, ahead=ahead))
        data = self._fetch(block * _BLOCK, min(stop * _BLOCK, self.length) - block * _BLOCK)
        for start in range(0, len(data), _BLOCK):
            self._blocks[block + start // _BLOCK] = data[start : start + _BLOCK]
        while len(self._blocks) > _KEPT:
            self._blocks.popitem(last=False)

    def _fetch(self, offset: int, size: int) -> bytes:
        failures = _failures.get()
        if failures and failures.reads:  # or a library that reads on would wait each time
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
    error = ServerError(
        f"cannot read {name}: the server sent a web page in its place, such as a login form or a "
        "folder's listing. Check that the URL leads to the data itself, and that its token holds."
    )
    error.refused = True
    return error
