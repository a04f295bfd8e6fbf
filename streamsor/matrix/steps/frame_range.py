"""The step that keeps a range of the frames."""

from dataclasses import dataclass

from streamsor.common.errors import InputError
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True)
class FrameRange(Step):
    changes_values = False

    wanted: slice

    def frames(self, frames: range) -> range:
        wanted = self.wanted
        if not isinstance(wanted, slice) or (wanted.step or 1) < 1:
            raise InputError(f"frames must be a forward slice, such as slice(0, 100), not {wanted}")
        if not frames[wanted]:
            raise InputError(f"that range holds none of the {len(frames)} frames; widen it")
        return frames[wanted]
