"""A new kind of block needs only `stored`, and the rest of the engine then works on it."""

import numpy as np
import pytest
from helpers import lapack
from scipy import sparse

import streamsor
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.common.types import split
from streamsor.engine.blocks.block import ALL, Block
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import plan_sweeps
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.engine.side import Side


class SparseBlock(Block):
    def __init__(self, values, rows, form, buffers):
        super().__init__(rows, form, buffers)
        self.values = values

    def stored(self, rows=ALL, columns=ALL):
        return self.values[rows, columns].toarray()


class SparseFeed:
    def __init__(self, streamed):
        self.streamed = sparse.csr_array(streamed)

    def blocks(self, run, form, worker, tally):
        for rows in split(run.start, run.stop, 37):
            yield SparseBlock(self.streamed[rows], rows, form, worker.buffers)


@pytest.mark.parametrize("side", Side)
@pytest.mark.parametrize("treatment", ["plain", "center", "scale"])
def test_a_sparse_block_is_centred_scaled_and_masked(side, treatment):
    matrix = np.random.default_rng(0).poisson(0.2, (2000, 40)).astype(float)
    wanted = np.delete(matrix, 7, axis=1)
    matrix[:, 7] = np.nan
    if treatment != "plain":
        wanted -= wanted.mean(axis=0)
    if treatment == "scale":
        wanted /= wanted.std(axis=0, ddof=1)

    # The operator holds zeros, so every value has to come from the feed.
    operator = streamsor.open(np.zeros_like(matrix))
    with start(Settings(workers=2)) as job:
        plan = plan_sweeps(feed_of(operator, side), 40, matrix.dtype, job.resources)
        with open_stream(job, operator, plan, matrix.dtype) as a:
            a.feed = SparseFeed(side.orient(matrix))
            if treatment == "scale":
                a.columns.center_and_scale(*a.moments())
            elif treatment == "center":
                a.columns.center()
            factors = sor_svd(
                a, rank=5, vectors=40, power_iters=0, core="exact", schedule="fused", seed=0
            )
    assert len(plan.runs) > 1 and np.flatnonzero(a.columns.missing).tolist() == [7]
    np.testing.assert_allclose(factors.values, lapack(wanted)[:5], rtol=1e-10)
    np.testing.assert_allclose(a.norm, np.linalg.norm(wanted), rtol=1e-10)
