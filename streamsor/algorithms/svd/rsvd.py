"""Randomized SVD (Halko, Martinsson and Tropp; the paper's Algorithm 1)."""

from streamsor.algorithms.svd.factors import Factors, Schedule, starting_matrix, truncate
from streamsor.algorithms.svd.sor import sor_svd
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.stream import Stream


def rsvd(
    a: Stream, *, rank: int, vectors: int, power_iters: int, schedule: Schedule, seed: int
) -> Factors:
    """This makes q + 1 passes when fused, and 2q + 2 as printed.

    The SVD of B = Q^H A is taken through the QR of B^H, which is how SOR-SVD reaches its exact
    core. So the fused schedules of the two are one computation.
    """
    if schedule == "fused":
        return sor_svd(
            a,
            rank=rank,
            vectors=vectors,
            power_iters=power_iters,
            core="exact",
            schedule="fused",
            seed=seed,
        )
    right = starting_matrix(a, vectors, seed)
    for _ in range(power_iters + 1):
        left, _ = a.multiply(right)  # one pass
        right, lower = a.orthonormalise(a.project(left))  # one pass
    return truncate(a, left, adjoint(lower), right, rank)
