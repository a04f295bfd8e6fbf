"""A lazy step: a change to the frames that is made as they are read, and never stored.

To add one, write a file beside this one with a frozen dataclass that subclasses `Step`, and
override only what the step changes. `grey.py` is a short model of a step that changes values, and
`frame_range.py` of one that drops frames. One line then applies it:

    operator = with_steps(operator, [YourStep()])

Every algorithm runs on that operator. "Adding to it" in docs/design.md says where the line goes,
and what a step costs.
"""

from typing import ClassVar

from streamsor.common.types import Array, DType, Shape


class Step:
    """Each method's default leaves things as they are.

    A step that does not fit the data raises `InputError` from `kept` or `frame_shape`, which are
    called before anything is read. A checkpoint tells steps apart by their `repr`.
    """

    # A step that only averages keeps the data's units and range. `convert` rounds the result of
    # such steps back to the input's type, and keeps the type that any other step gives.
    averages: ClassVar[bool] = False

    def kept(self, numbers: range) -> range:
        """The numbers of the frames to keep, as a forward slice of `numbers` that is not empty."""
        return numbers

    def frame_shape(self, shape: Shape) -> Shape:
        """The shape that `apply` gives to a frame of this shape."""
        return shape

    def dtype(self, dtype: DType) -> DType:
        """The type that `apply` gives to values of this type."""
        return dtype

    def apply(self, frames: Array) -> Array:
        """Change each of these frames, which lie along axis 0, into a new array or a view.

        The frames come in groups of any size, so each is changed on its own, and none is dropped.
        They must not be written to.
        """
        return frames

    @property
    def changes_values(self) -> bool:
        """Whether this step has an `apply` of its own. A step without one costs no copy."""
        return type(self).apply is not Step.apply
