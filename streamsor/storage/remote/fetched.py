"""Keeps what opening a remote file has fetched, so that the first pass need not fetch it again.

Opening can fetch all of a file: a video's frames are counted from its packets, and the index of an
HDF5 or TIFF file may be spread through its values.
"""

import shutil
import tempfile
import threading
from contextlib import suppress

SEGMENT_BYTES = 2**16
_IN_MEMORY = 2**23  # more than this goes to a nameless file, which not even a kill leaves behind
_WORTH_KEEPING = 2**20
_DISK_SHARE = 0.25  # of the free space, the most that may be taken


class Fetched:
    """Whole segments of one file. If there is no room for one, it is simply not kept."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}  # each segment's offset here, and its size
        self._used = 0
        self._room = 0
        with suppress(OSError):
            self._room = int(_DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free)
        self._lock = threading.Lock()

    def put(self, segment: int, data: bytes) -> None:
        with self._lock:
            if self._used + len(data) > self._room:
                return
            try:
                self._file.seek(self._used)
                self._file.write(data)
                self._file.flush()
            except OSError:
                self._drop()
                return
            self._places[segment] = self._used, len(data)
            self._used += len(data)

    def get(self, segment: int) -> bytes | None:
        with self._lock:
            if (place := self._places.get(segment)) is None:
                return None
            self._file.seek(place[0])
            return self._file.read(place[1])

    def first_among(self, segments: range) -> int:
        """The first of these segments that is kept, or else the one after them."""
        places = self._places
        return next((each for each in segments if each in places), segments.stop)

    def stop_keeping(self) -> None:
        """Take no more, since the file has been opened."""
        self._room = 0
        if self._used < _WORTH_KEEPING:
            self.close()

    def close(self) -> None:
        with self._lock:
            self._drop()

    def _drop(self) -> None:
        self._places, self._room = {}, 0
        with suppress(OSError):
            self._file.close()

    def __del__(self) -> None:
        self._drop()

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()  # another process has to fetch the segments itself
