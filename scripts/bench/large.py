"""One SVD of a file larger than memory, and one split whose state would not fit in it."""

import os

import h5py
import numpy as np
import psutil

from bench import floor
from bench.measure import f_measure, fresh, import_streamsor, timed
from bench.svd import COLUMNS, K


def forget(path):
    """Drop a file from the page cache."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def factor(path, output):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(path, K, memory="1GB", output=output, overwrite=True)
    return {"values": result.s, "passes": result.passes}


def large_svd(inputs, nbytes):
    import streamsor
    from streamsor.matrices import Planted

    rows, values = nbytes // 16000, np.arange(1.0, 101) ** -0.5
    path, output = inputs.folder / "large.h5", inputs.folder / "large-factors.h5"
    # This noise moves the 20 values by less than 1e-5.
    streamsor.convert(Planted((rows, 4000), values, noise=1e-3, dtype="f4"), path, overwrite=True)
    products = fresh(floor.products, (rows // 16, 4000), COLUMNS, 16).seconds
    reads = []
    for _ in range(2):  # before the run and after it, since a disk's speed drifts
        forget(path)
        reads.append(floor.read_plain(path))
        if len(reads) == 1:
            forget(path)
            run = fresh(factor, path, output)
    each = run.seconds / run.passes
    print(
        f"svd of {rows} x 4000 float32 ({path.stat().st_size / 1e9:.1f} GB), budget 1GB: "
        f"{run.passes} passes in {run.seconds:.0f} s with its output, "
        f"peak {run.peak / 1e6:.0f} MB, "
        f"worst value {np.abs(run.values / values[:K] - 1).max():.1e}\n"
        f"a pass {each:.1f} s; a plain cold read {reads[0]:.1f} and {reads[1]:.1f} s; "
        f"the products {products:.1f} s: {each / max(min(reads), products):.2f}x the slower\n",
        flush=True,
    )
    path.unlink()
    output.unlink()


def split(path, output):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.rpca(
            path, tol=1e-3, memory="1GB", output=output, parts=["mask"], scratch=path.parent
        )
    return {"rank": result.rank, "iterations": result.iterations, "converged": result.converged}


def large_movie(inputs):
    """It has 7,062 frames, or more where `rpca`'s state would then fit in memory."""
    import streamsor
    from streamsor.matrices import Scene

    frames = max(7062, int(1.03 * psutil.virtual_memory().total) // (4 * 720 * 1280))
    scene, path = Scene(frames, 720, 1280), inputs.folder / "movie.h5"
    if not path.exists():
        streamsor.convert(scene, path)
    return scene, path


def score_of_mask(path, scene):
    with h5py.File(path) as file:
        found, truth = file["mask"][::50], scene.truth(slice(None, None, 50))
    return f_measure(found, truth)


def large_rpca(inputs):
    (scene, path), output = large_movie(inputs), inputs.folder / "movie-split.h5"
    forget(path)
    run = fresh(split, path, output)
    score = score_of_mask(output, scene)
    print(
        f"rpca of {len(scene)} x 720 x 1280 uint8 (state {4 * scene.size / 1e9:.1f} GB), "
        f"budget 1GB, tol 1e-3: rank {run.rank}, {run.iterations} iterations, "
        f"converged {run.converged}, "
        f"{run.seconds:.0f} s, peak {run.peak / 1e6:.0f} MB, F-measure {score:.3f}\n"
    )
    output.unlink()


def run(inputs, arguments):
    memory, parts = psutil.virtual_memory().total, arguments.only or ["svd", "rpca"]
    if "svd" in parts:
        large_svd(inputs, max(32 * 10**9, int(1.25 * memory)))
    if "rpca" in parts:
        large_rpca(inputs)
