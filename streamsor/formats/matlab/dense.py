"""A dense variable, which SciPy loads."""

import math
import threading

from streamsor.common.types import Array, Box, DType, Shape
from streamsor.sources.limits import check_limits
from streamsor.sources.source import Source, Traits
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_LOADING = threading.Lock()  # so that workers do not each load a copy of one variable


class Variable(Source):
    """It cannot be read in parts, so it counts against the budget."""

    def __init__(self, location: Location, variable: str, shape: Shape, dtype: DType):
        check_limits(str(location), shape, dtype)
        traits = Traits(
            layout="read whole (save with -v7.3, or use `streamsor convert`, to stream it)",
            files=location.files,
            resident=2 * math.prod(shape) * dtype.itemsize,  # loading may hold a second copy
            c_order=False,
        )
        super().__init__(str(location), shape, dtype, grain=[1] * len(shape), traits=traits)
        self.location = location
        self.variable = variable
        self._values: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_values": None}

    def read(self, box: Box, buffers: Buffers) -> Array:
        from scipy.io import loadmat

        with _LOADING:
            if self._values is None:
                with self.location.open(buffered=True) as file:
                    stored = loadmat(file, variable_names=[self.variable])[self.variable]
                # MATLAB stores whole numbers in the narrowest type that holds them.
                self._values = stored.astype(self.dtype, copy=False)
            return self._values[box]

    def release(self) -> None:
        self._values = None

    def stamp(self) -> str | None:
        return self.location.stamp()
