"""Lets robust PCA go on from a checkpoint of format version 1.

That version chose the rank by another rule, so its sketches differ in size. The state that
it left is a valid ALM iterate all the same, and its records are taken as they are. Only the
penalty mu has to agree, because the state is scaled by it. It differs if the data have wild
entries, or if it lowered mu to free its rank. The call then starts again.
"""

import math

from streamsor.algorithms.robust.alm import CopyFeed
from streamsor.algorithms.robust.scales import Scales
from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.passes.stream import Stream

# If it lowered mu, its recorded residual differs from ours by a factor of over 3. Estimating
# ours from the sample errs by far less than this bound.
_MOST_MISMATCH = 2.0


class EarlierVersion:
    def __init__(self, a: Stream, data: CopyFeed, scales: Scales):
        checkpoint = a.job.checkpoint
        self._a = a
        self._checkpoint = checkpoint if checkpoint and checkpoint.outdated else None
        # Each entry of the sample that `Scales` follows stands for this many of the matrix.
        self._entries_each = math.prod(a.shape) / max(len(scales.live), 1)
        self._agrees = True
        if self._checkpoint:
            self._checkpoint.any_vectors = True
            if data.changes_values:
                raise self._checkpoint.start_again()

    def allows_stop(self, residuals: Array, *, last: bool) -> bool:
        """Whether this iteration may be the last. `residuals` are X - L - S at the sample.

        A replayed state goes with the earlier rule's L, so it cannot be the answer.
        """
        checkpoint, replayed = self._checkpoint, self._a.job.replayed
        if checkpoint is None:
            return True
        if replayed:
            found = linalg.norm(residuals) * math.sqrt(self._entries_each)
            recorded = self._a.ledger.tally.norm
            self._agrees = recorded / _MOST_MISMATCH <= found <= recorded * _MOST_MISMATCH
        if (replayed and last) or not (self._agrees or checkpoint.replaying):
            raise checkpoint.start_again()
        return not replayed
