"""What joining keeps of each array. With thousands of files that cannot be all of their labels."""

from dataclasses import dataclass

from streamsor.common.labels import Labels
from streamsor.matrix.view import View


@dataclass(frozen=True, kw_only=True)
class Part:
    name: str  # for messages
    view: View
    rows: Labels  # of the axis along which it is joined, as an array of that one axis
