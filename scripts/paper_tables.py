"""Reproduces the paper's two tables of synthetic robust PCA, in both schedules.

python scripts/paper_tables.py [N ...]        (default: 500 1000 2000 3000)
"""

import sys
import time

import numpy as np

import streamsor
from streamsor.matrices import LowRankPlusSparse

# The paper's iterations, by the share of corrupted entries and then by n.
PAPER = {
    0.05: dict.fromkeys((500, 1000, 2000, 3000), 17),
    0.1: {500: 20, 1000: 19, 2000: 19, 3000: 19},
}


def main():
    print(
        "| spikes | n | schedule | rank | wrong in support | error of L | residual | iterations "
        "(paper) | seconds |\n|" + "---|" * 9
    )
    for share, iterations in PAPER.items():
        for n in map(int, sys.argv[1:] or iterations):
            problem = LowRankPlusSparse((n, n), n // 20, share)
            low_rank, sparse = problem.low_rank(), problem.sparse()
            # The paper's schedule is told the rank, as in the paper. The default one finds it.
            for schedule, rank in (("fused", None), ("paper", n // 20)):
                started = time.perf_counter()
                result = streamsor.rpca(low_rank + sparse, rank, schedule=schedule)
                seconds = time.perf_counter() - started
                wrong = np.count_nonzero((result.sparse != 0) != (sparse != 0))
                error = np.linalg.norm(result.low_rank - low_rank) / np.linalg.norm(low_rank)
                print(
                    f"| {share:.0%} | {n} | {schedule} | {result.rank} | {wrong} | {error:.0e} "
                    f"| {result.residual:.1e} | {result.iterations} ({iterations.get(n)}) "
                    f"| {seconds:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
