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
_BATCH_BYTES = 2**22  # of pieces that are sorted and merged together
_LARGEST_GAP = 2**16  # skipping more than this is worth a request of its own

Place = tuple[str, Span]  # a file's key, and the part of it
Get = Callable[[str, Span], Array | None]


@dataclass
class _Request:
    key: str
    span: Span
    reply: "Future[Array | None] | None" = None


def fetch(get: Get, places: Iterable[Place | None], largest: int) -> Iterator[Array | None]:
    """The bytes of each place, in order, and None for None. No place exceeds `largest` bytes.

    What is fetched ahead stays within two batches, or else within `PARALLEL` places.
    """
    room = max(2 * _BATCH_BYTES, PARALLEL * largest)
    pending: deque[tuple[int, list[tuple[Place, _Request] | None]]] = deque()
    pool = ThreadPoolExecutor(PARALLEL, "streamsor-fetch")
    try:
        for batch in _batches(places):
            requests = _merged([place for place in batch if place])
            distinct = list({id(request): request for request in requests.values()}.values())
            nbytes = sum(request.span[1] if request.span else largest for request in distinct)
            while pending and (
                len(pending) == 2 * PARALLEL or nbytes + sum(size for size, _ in pending) > room
            ):
                yield from map(_piece, pending.popleft()[1])
            for request in distinct:
                request.reply = pool.submit(get, request.key, request.span)
            pending.append((nbytes, [place and (place, requests[place]) for place in batch]))
        while pending:
            yield from map(_piece, pending.popleft()[1])
    finally:
        pool.shutdown(cancel_futures=True)


def read_spans(location: Location, spans: Iterable[Span], largest: int) -> Iterator[Array | None]:
    """The (offset, size) spans of one remote file, in order, and None for None."""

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
        # A whole file has no neighbours, so it fills a batch.
        size = 0 if place is None else place[1][1] if place[1] else _BATCH_BYTES
        if nbytes and nbytes + size > _BATCH_BYTES:
            yield batch
            batch, nbytes = [], 0
        batch.append(place)
        nbytes += size
    yield batch


def _merged(places: list[Place]) -> dict[Place, _Request]:
    """The request that holds each place. Gaps at most double what is fetched."""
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


def _piece(wanted: tuple[Place, _Request] | None) -> Array | None:
    if wanted is None:
        return None
    (_, span), request = wanted
    assert request.reply is not None
    data = request.reply.result()
    if data is None or span is None or request.span is None:
        return data
    return data[span[0] - request.span[0] :][: span[1]]
