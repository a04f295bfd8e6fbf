"""The labels of a sequence of pictures, such as a video."""

from functools import partial

from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Draft, Labeller, positive

COLOUR = "colour"
PICTURE_AXES = ("y", "x", COLOUR)


def pictures_labeller(shape: Shape, frame_rate: float | None = None) -> Labeller:
    """For an array of frames that are grey, or that have their colours along a last axis."""
    return Labeller(shape, partial(_draft, shape, frame_rate))


def _draft(shape: Shape, frame_rate: float | None) -> Draft:
    draft = Draft(shape, ("frame", *PICTURE_AXES)[: len(shape)], None)
    draft.frame_rate = positive(frame_rate)
    return draft
