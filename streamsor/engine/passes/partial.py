"""What a task returns, and what two neighbouring tasks' results are merged into."""

from dataclasses import dataclass, field

from streamsor.common.types import Array
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.columns.survey import Survey
from streamsor.engine.disk.filed import Shelved
from streamsor.engine.disk.records import recorded


@recorded
@dataclass(kw_only=True)
class Partial:
    """What some consecutive runs contribute to a pass. The letters are those of `sweep.py`."""

    tally: Tally
    survey: Survey | None = None
    # These three lists have one entry for each run. Its rows of Q are its piece @ its turn.
    pieces: list[Shelved] = field(default_factory=list)
    turns: list[Array] = field(default_factory=list)
    crosses: list[list[Array]] = field(default_factory=list)  # each earlier piece^H @ this piece
    triangle: Array | None = None  # R
    carried: Array | None = None  # C = Q^H A
    product: Array | None = None  # W^H A
    gram: Gram | None = None  # see `squaring.py`
    missed: float = 0.0  # see `learning.py`
    # Centring needs these two in order to correct the others.
    weight: Array | None = None  # W^H 1
    shift: Array | None = None  # the rough mean that was subtracted from A
