"""Robust PCA beside pyrpca and the paper's baseline, all to a residual of 1e-7 in float64."""

import h5py
import numpy as np

from bench.measure import best_of, fresh, import_streamsor, table, timed

TOL = 1e-7
# The paper's iterations and seconds (ALM-PSVD, ALM-SOR-SVD) for each clip.
PAPER = {
    "hall": (36, 14.2, 5.7),
    "mall": (19, 44.2, 19.1),
    "escalator": (36, 11.3, 4.6),
    "lobby": (36, 11.2, 5.7),
    "yale_b03": (36, 6.0, 2.5),
    "yale_b08": (36, 7.2, 2.6),
}


def load(problem):
    """A clip's path, or the share of spikes in the paper's problem with n = 1000."""
    if isinstance(problem, float):
        from streamsor.matrices import LowRankPlusSparse

        return LowRankPlusSparse((1000, 1000), 50, problem)[:]
    frames = next(iter(h5py.File(problem).values()))[:]
    return frames.reshape(len(frames), -1).astype(float)


def ours(problem, options):
    streamsor, matrix = import_streamsor(), load(problem)
    with timed():
        result = streamsor.rpca(matrix, tol=TOL, **options)
    return {"iterations": result.iterations, "rank": result.rank, "residual": result.residual}


def with_pyrpca(problem):
    from pyrpca import rpca_pcp_ialm

    matrix = load(problem)
    with timed():
        rpca_pcp_ialm(matrix, 1 / np.sqrt(max(matrix.shape)), tol=TOL, verbose=False)


def with_propack(problem, rank, threads):
    """The paper's baseline: the same ALM, on a partial SVD of the given rank."""
    from scipy.sparse.linalg import svds
    from threadpoolctl import threadpool_limits

    matrix = load(problem)
    lam = 1 / np.sqrt(max(matrix.shape))

    def leading(values, k):
        return svds(values, k, solver="propack", maxiter=min(values.shape), random_state=0)

    with threadpool_limits(threads), timed():
        top, norm = leading(matrix, 1)[1][0], np.linalg.norm(matrix)
        dual, sparse = matrix / max(top, np.abs(matrix).max() / lam), np.zeros_like(matrix)
        mu, iterations, residual = 1.25 / top, 0, np.inf
        while residual >= TOL and iterations < 200:
            scaled = matrix + dual / mu
            left, values, right = leading(scaled - sparse, rank)
            low_rank = (left * np.maximum(values - 1 / mu, 0)) @ right
            scaled -= low_rank
            sparse = scaled - scaled.clip(-lam / mu, lam / mu)
            gap = matrix - low_rank - sparse
            dual += mu * gap
            mu, iterations = min(1.5 * mu, 1.25e7 / top), iterations + 1
            residual = np.linalg.norm(gap) / norm
    return {"iterations": iterations, "residual": residual}


def baselines(problem, rank, choices=(1, 2)):
    return {f"propack {threads}": (with_propack, problem, rank, threads) for threads in choices}


def baseline(runs):
    return min((run for name, run in runs.items() if "propack" in name), key=lambda r: r.seconds)


def synthetic(arguments):
    rows = []
    for share in (0.05, 0.1):
        contenders = {"ours": (ours, share, {}), "pyrpca": (with_pyrpca, share)}
        runs = best_of(contenders | baselines(share, 50), arguments.repeats)
        own, peers = runs["ours"], (baseline(runs), runs["pyrpca"])
        cells = [f"{peer.seconds:.2f} s ({peer.seconds / own.seconds:.1f}x)" for peer in peers]
        rows.append([f"{share:.0%}", own.rank, own.iterations, f"{own.seconds:.2f} s", *cells])
    table(
        ["n = 1000, spikes", "rank found", "iterations", "streamsor", "ALM on PROPACK", "pyrpca"],
        rows,
    )


def clips(arguments):
    rows, threads = [], (1, 2)
    for name, (iterations, *seconds) in PAPER.items():
        if not (path := arguments.clips / f"{name}.h5").exists():
            continue
        rank = fresh(ours, path, {"rank_rule": "paper"}).rank
        contenders = {
            "fused": (ours, path, {"max_rank": rank}),
            "paper": (ours, path, {"rank_rule": "paper", "schedule": "paper"}),
        }
        runs = best_of(contenders | baselines(path, rank, threads), arguments.repeats)
        base = baseline(runs)
        threads = [n for n in threads if runs[f"propack {n}"] is base]  # the first clip decides
        cells = [
            f"{r.iterations}, {r.seconds:.2f} s ({base.seconds / r.seconds:.1f}x)"
            for r in (runs["paper"], runs["fused"])
        ]
        rows.append(
            [
                name,
                rank,
                f"{iterations} ({seconds[0] / seconds[1]:.1f}x)",
                f"{base.iterations}, {base.seconds:.2f} s",
                *cells,
                f"{runs['fused'].residual:.1e}",
            ]
        )
    header = ["clip", "rank", "paper: iterations (speed-up)", "ALM on PROPACK"]
    table([*header, "paper schedule", "fused schedule", "residual"], rows)


def split_file(path, memory, output):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.rpca(path, memory=memory, output=output, overwrite=True)
    return {"rank": result.rank, "iterations": result.iterations}


def budget(inputs):
    outputs = {memory: inputs.folder / f"split-{memory}.h5" for memory in ("400MB", "12GB")}
    runs = {
        memory: fresh(split_file, inputs.path("C"), memory, out) for memory, out in outputs.items()
    }
    table(
        ["C, with all outputs", "seconds", "rank", "iterations", "peak MB"],
        [
            [m, f"{r.seconds:.0f}", r.rank, r.iterations, f"{r.peak / 1e6:.0f}"]
            for m, r in runs.items()
        ],
    )
    with h5py.File(outputs["400MB"]) as small, h5py.File(outputs["12GB"]) as large:
        for part in ("low_rank", "sparse", "mask"):
            first, second = (file[part][::10].astype("f4") for file in (small, large))
            print(
                f"{part} differs by {np.linalg.norm(first - second) / np.linalg.norm(second):.1e}"
            )
    for output in outputs.values():
        output.unlink()


def run(inputs, arguments):
    parts = arguments.only or ["synthetic", "clips", "budget"]
    if "synthetic" in parts:
        synthetic(arguments)
    if "clips" in parts and arguments.clips:
        clips(arguments)
    if "budget" in parts:
        budget(inputs)
