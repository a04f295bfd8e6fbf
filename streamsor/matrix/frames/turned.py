"""A source with its frame axes brought to the front. No value is copied."""

from collections.abc import Sequence

from streamsor.common.types import Array, Box
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers


def frames_in_front(source: Source, axes: Sequence[int]) -> Source:
    order = [*axes, *(axis for axis in range(len(source.shape)) if axis not in axes)]
    return source if order == sorted(order) else _Turned(source, order)


class _Turned(Wrapper):
    def __init__(self, inner: Source, order: list[int]):
        shape, grain = (tuple(each[axis] for axis in order) for each in (inner.shape, inner.grain))
        super().__init__(inner, shape=shape, grain=grain)
        self._order = order
        self.traits.c_order = False

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(self._inner_box(box), buffers).transpose(self._order)

    def advise(self, box: Box) -> None:
        self.inner.advise(self._inner_box(box))

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(self._order[axis])

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self.inner.band_end(self._order[axis], start, stop)

    def _inner_box(self, box: Box) -> Box:
        return tuple(box[self._order.index(axis)] for axis in range(len(box)))


class OneFrame(Wrapper):
    """A whole array as a single frame."""

    def __init__(self, inner: Source):
        super().__init__(inner, shape=(1, *inner.shape), grain=(1, *inner.grain))

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(box[1:], buffers)[None]

    def advise(self, box: Box) -> None:
        self.inner.advise(box[1:])

    def comfortable(self, axis: int) -> int:
        return self.inner.comfortable(axis - 1) if axis else 1

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self.inner.band_end(axis - 1, start, stop) if axis else stop
