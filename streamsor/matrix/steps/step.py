"""A lazy step: a change to the frames that is made as they are read, and never stored.

To add one, write a file beside this one with a frozen dataclass that subclasses `Step`, and
override only what the step changes. `grey.py` is a short model. One line then applies it:

    operator = with_steps(operator, [YourStep()])

Every algorithm runs on that operator. "Adding to it" in docs/design.md says what else a step needs
before users can ask for it, and what it costs.
"""

from abc import ABC, abstractmethod
from typing import Any

from streamsor.common.labels import Labels
from streamsor.common.types import Array, DType, Shape


class Step(ABC):
    """The defaults leave a frame's shape, type and labels as they are.

    A step that does not fit the data raises `InputError` from `frame_shape`, which is called before
    anything is read. A checkpoint tells steps apart by their `repr`.
    """

    def frame_shape(self, shape: Shape) -> Shape:
        """The shape that `apply` gives to a frame of this shape."""
        return shape

    def dtype(self, dtype: DType) -> DType:
        """The type that `apply` gives to values of this type."""
        return dtype

    @abstractmethod
    def apply(self, frames: Array) -> Array:
        """Change each of these frames, which lie along axis 0, into a new array or a view.

        The frames come in groups of any size, so each is changed on its own, and none is dropped.
        They must not be written to. Whatever is made from a NaN must be NaN.
        """

    def labels(self, labels: Labels, shape: Shape) -> Labels:
        """The labels of a frame after the step, from those of a frame of this shape."""
        after = self.frame_shape(shape)
        return labels if after == shape else Labels.blank(len(after))

    def recorded(self) -> dict[str, Any]:
        """How a result records the step. `recorded.py` makes it again from that."""
        return {"step": type(self).__name__.lower(), **vars(self)}
