"""A sparse source that the engine takes for a dense one, as robust PCA needs."""

from streamsor.common.types import Array, Box
from streamsor.sources.source import Wrapper
from streamsor.storage.buffers import Buffers


class Dense(Wrapper):
    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(box, buffers)
