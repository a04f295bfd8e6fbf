"""The SVD beside Dask, scikit-learn and the floor, with k = 20 and l = 32."""

from functools import cache

import numpy as np

from bench import floor
from bench.inputs import DESCRIPTIONS, open_array
from bench.measure import best_of, fresh, import_streamsor, table, timed

K, COLUMNS, Q = 20, 32, 2
ACCURACY = 1e-3
MOST = 10  # if Dask is not accurate by this q, its time there is a lower bound


def ours(path, options):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(path, K, oversample=COLUMNS - K, **options)
    return {"values": result.s, "passes": result.passes}


def dask_svd(path, q, threads, chunk_bytes):
    """Out of core only with compute=True, and stable only with the QR iterator."""
    import dask.array as da
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads), timed():
        array = open_array(path)
        step = (array.chunks or (1,))[0]
        rows = max(1, chunk_bytes // (4 * int(np.prod(array.shape[1:]))) // step) * step
        matrix = da.from_array(array, (rows, *array.shape[1:])).reshape(array.shape[0], -1)
        factors = da.linalg.svd_compressed(
            matrix.astype("f4"),
            K,
            n_power_iter=q,
            n_oversamples=COLUMNS - K,
            iterator="QR",
            compute=True,
            seed=0,
        )
        _, values, _ = da.compute(*factors)
    return {"values": values, "passes": 2 * q + 2}


def scikit_learn(path):
    from sklearn.utils.extmath import randomized_svd

    matrix = open_array(path)[:]
    matrix = matrix.reshape(len(matrix), -1).astype("f4", copy=False)
    with timed():
        _, values, _ = randomized_svd(matrix, K, random_state=0)
    return {"values": values, "passes": 16}


def miss(run, true):
    return float(np.abs(run.values / true[:K] - 1).max())


def least(start, missed, accuracy):
    """The least setting up to MOST whose miss is within `accuracy`, searched from a guess."""
    setting = start
    while missed(setting) > accuracy and setting < MOST:
        setting = min(2 * setting, MOST) if missed(setting) > 5 * accuracy else setting + 1
    while setting > 1 and missed(setting) <= accuracy and missed(setting - 1) <= accuracy:
        setting -= 1
    return setting


def peers(path, true):
    """Dask at its best, at equal q; then each tool at the least setting that is accurate."""
    settings = [(threads, size * 2**20) for threads in (1, floor.CORES) for size in (32, 128)]
    best = min(settings, key=lambda setting: fresh(dask_svd, path, 0, *setting).seconds)
    print(f"Dask's best: {best[0]} BLAS threads, chunks of {best[1] >> 20} MiB\n")

    @cache
    def after(passes):
        return miss(fresh(ours, path, {"passes": passes, "tol": 0}), true)

    def ours_to(accuracy):
        return ours, path, {"passes": least(4, after, accuracy), "tol": 0}

    enough = least(5, cache(lambda q: miss(fresh(dask_svd, path, q, *best), true)), ACCURACY)
    contenders = {
        "streamsor, to 0.1%": ours_to(ACCURACY),
        "Dask, q=2": (dask_svd, path, Q, *best),
        "Dask, to 0.1%": (dask_svd, path, enough, *best),
    }
    if path.stem == "A":
        theirs = miss(fresh(scikit_learn, path), true)
        contenders["scikit-learn, in memory"] = scikit_learn, path
        contenders["streamsor, to scikit-learn's accuracy"] = ours_to(theirs)
    return contenders


def run(inputs, arguments):
    for name in arguments.only or DESCRIPTIONS:
        path, true = inputs.path(name), inputs.true_values(name)
        array = open_array(path)
        shape = array.shape[0], int(np.prod(array.shape[1:]))
        print(f"### {name}: {DESCRIPTIONS[name]}\n")
        contenders = {
            "decoding": (floor.decoding, path, Q + 1),
            "products": (floor.products, shape, COLUMNS, Q + 1),
            "kernel": (floor.products, shape, COLUMNS, Q + 1, True),
            "streamsor, q=2": (ours, path, {"power_iters": Q}),
            "streamsor, default, 400MB": (ours, path, {"memory": "400MB"}),
        }
        if name in "ABC":
            contenders |= peers(path, true)
        runs = best_of(contenders, arguments.repeats)
        decoding = runs.pop("decoding").seconds
        floors = {
            "NumPy's": runs.pop("products").seconds,
            "our kernel's": runs.pop("kernel").seconds,
        }
        table(
            ["", "seconds", "passes", "peak MB", "worst value"],
            [
                [label, f"{r.seconds:.2f}", r.passes, f"{r.peak / 1e6:.0f}", f"{miss(r, true):.1e}"]
                for label, r in runs.items()
            ],
        )
        for whose, products in floors.items():
            ratio = runs["streamsor, q=2"].seconds / (decoding + products)
            print(
                f"floor for 3 passes: decoding {decoding:.2f} s + {whose} products "
                f"{products:.2f} s; q=2 takes {ratio:.2f}x"
            )
        for peer, own in (
            ("Dask, q=2", "streamsor, q=2"),
            ("Dask, to 0.1%", "streamsor, to 0.1%"),
            ("scikit-learn, in memory", "streamsor, to scikit-learn's accuracy"),
        ):
            if peer in runs:
                print(f"{runs[peer].seconds / runs[own].seconds:.2f}x the speed of {peer}")
        print(flush=True)
