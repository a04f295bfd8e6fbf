"""The step that keeps a range of the frames."""

from dataclasses import dataclass

from streamsor.common.errors import InputError
from streamsor.matrix.steps.step import Step


@dataclass(frozen=True)
class FrameRange(Step):
    wanted: slice

    def kept(self, numbers: range) -> range:
        wanted = self.wanted
        if not isinstance(wanted, slice) or (wanted.step or 1) < 1:
            raise InputError(f"frames must be a forward slice, such as slice(0, 100), not {wanted}")
        if not numbers[wanted]:
            raise InputError(f"that range holds none of the {len(numbers)} frames; widen it")
        return numbers[wanted]
