"""Fetches many pieces of remote files in few requests, several at a time, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array
from streamsor.storage.location import Location, read_into
from streamsor.storage.remote.web import Span

PARALLEL = 8  # requests worth having in flight at once
_BATCH_BYTES = 2**22  # pieces are sorted and merged into requests in batches of this size
_LARGEST_GAP = 2**16  # skipping more than this is worth a request of its own

Place = tuple[str, Span]  # a file's key, and the part of it
Get = Callable[[str, Span], Array | None]  # makes one request; None means that the file is absent


@dataclass(kw_only=True)
class _Request:
    key: str
    span: Span
    reply: "Future[Array | None] | None" = None


@dataclass(frozen=True, kw_only=True)
class _Batch:
    """Places whose requests have been sent."""

    places: list[Place | None]
    requests: dict[Place, _Request]
    nbytes: int  # the most that the replies can hold

    def pieces(self) -> Iterator[Array | None]:
        for place in self.places:
            yield None if place is None else _piece(place[1], self.requests[place])


def fetch(get: Get, places: Iterable[Place | None], largest: int) -> Iterator[Array | None]:
    """The bytes of each place in order, or None for a place that is None.

    The caller promises that no place exceeds `largest` bytes. What is fetched ahead stays within
    the size of two batches or of `PARALLEL` such places, whichever is more.
    """
    room = max(2 * _BATCH_BYTES, PARALLEL * largest)
    pending: deque[_Batch] = deque()
    pool = ThreadPoolExecutor(PARALLEL, "streamsor-fetch")
    try:
        for batch in _batches(places):
            requests = _merged([place for place in batch if place])
            distinct = list({id(request): request for request in requests.values()}.values())
            nbytes = sum(request.span[1] if request.span else largest for request in distinct)
            while pending and (
                len(pending) == 2 * PARALLEL or nbytes + sum(each.nbytes for each in pending) > room
            ):
                yield from pending.popleft().pieces()
            for request in distinct:
                request.reply = pool.submit(get, request.key, request.span)
            pending.append(_Batch(places=batch, requests=requests, nbytes=nbytes))
        while pending:
            yield from pending.popleft().pieces()
    finally:
        pool.shutdown(cancel_futures=True)


def read_spans(location: Location, spans: Iterable[Span], largest: int) -> Iterator[Array | None]:
    """Like `fetch`, for (offset, size) spans of one remote file."""

    def get(key: str, span: Span) -> Array:
        assert span is not None
        data = np.empty(span[1], np.uint8)
        with location.open() as file:
            read_into(file, span[0], data.data)
        return data

    return fetch(get, (span and ("", span) for span in spans), largest)


def _batches(places: Iterable[Place | None]) -> Iterator[list[Place | None]]:
    batch: list[Place | None] = []
    nbytes = 0
    for place in places:
        size = 0
        if place is not None:
            _, span = place
            # A whole file cannot share a request, so it counts as a full batch.
            size = span[1] if span else _BATCH_BYTES
        if nbytes and nbytes + size > _BATCH_BYTES:
            yield batch
            batch, nbytes = [], 0
        batch.append(place)
        nbytes += size
    yield batch


def _merged(places: list[Place]) -> dict[Place, _Request]:
    """The request that holds each place. Places that lie close together share one.

    The gaps that are fetched with them add up to no more than the places themselves, or than one
    `_LARGEST_GAP` if that is more.
    """
    requests = {place: _Request(key=place[0], span=None) for place in places if not place[1]}
    pieces = sorted({(key, span) for key, span in places if span})
    spare = max(sum(span[1] for _, span in pieces), _LARGEST_GAP)
    last = None
    for key, (offset, size) in pieces:
        if last and last.span and last.key == key:
            start, stop = last.span[0], sum(last.span)
            if (gap := max(offset - stop, 0)) <= min(_LARGEST_GAP, spare):
                spare -= gap
                last.span = start, max(stop, offset + size) - start
                requests[key, (offset, size)] = last
                continue
        last = requests[key, (offset, size)] = _Request(key=key, span=(offset, size))
    return requests


def _piece(span: Span, request: _Request) -> Array | None:
    """Wait for the reply to `request`, and cut `span` out of it."""
    assert request.reply is not None
    data = request.reply.result()
    if data is None or span is None or request.span is None:
        return data
    return data[span[0] - request.span[0] :][: span[1]]
