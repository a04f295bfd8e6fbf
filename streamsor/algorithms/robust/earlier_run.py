"""Lets robust PCA go on from a checkpoint of format version 1.

That version chose the rank by another rule, so its sketches have other widths. The state that
it left is a valid ALM iterate all the same, and its records are taken as they are. Only the
penalty mu has to agree, because the state is scaled by it. It differs if the data have wild
entries, or if that run lowered mu to free its rank. The run then starts again.
"""

import math

from streamsor.algorithms.robust.alm import Data
from streamsor.algorithms.robust.scales import Scales
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream

# A lowered mu is off by a factor of over 3. The sample's own error is far smaller.
_MOST_MISMATCH = 2.0


class EarlierRun:
    def __init__(self, a: Stream, data: Data, scales: Scales):
        journal = a.job.journal
        self._a, self._journal = a, journal if journal and journal.outdated else None
        # Stuck columns are not in the sample, and have next to no residual.
        self._entries_each = math.prod(a.shape) / max(len(scales.live), 1)
        self._agrees = True
        if self._journal:
            self._journal.any_width = True
            if data.bound < math.inf or data.offset is not None:
                raise self._journal.start_again()

    def allows_stop(self, residuals: Array, *, last: bool) -> bool:
        """Called after each iteration, with X - L - S at the sample as this run's mu has it.

        A replayed state goes with the earlier rule's L, so it cannot be the answer.
        """
        journal, replayed = self._journal, self._a.job.replayed
        if journal is None:
            return True
        if replayed:
            found = linalg.norm(residuals) * math.sqrt(self._entries_each)
            recorded = self._a.tally.norm
            self._agrees = recorded / _MOST_MISMATCH <= found <= recorded * _MOST_MISMATCH
        if (replayed and last) or not (self._agrees or journal.replaying):
            raise journal.start_again()
        return not replayed
