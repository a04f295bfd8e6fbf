"""The SVD beside Dask, scikit-learn and the floor, with k = 20 and l = 32."""

import json
from functools import cache

import numpy as np

from bench import floor
from bench.inputs import DESCRIPTIONS, open_array
from bench.measure import best_of, fresh, import_streamsor, table, timed

K, COLUMNS, Q = 20, 32, 2
ACCURACY = 1e-3
MOST = 24  # if Dask is not accurate by this q, its time there is a lower bound


def ours(path, options):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(path, K, **options)
    assert K + result.options["oversample"] == COLUMNS
    return {"values": result.s, "passes": result.passes, "sweeps": result.sweeps}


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


def least(missed, accuracy):
    """The least q up to MOST whose miss is within `accuracy`. Misses fall about geometrically."""
    low, high = 2, 5
    while missed(high) > accuracy and high < MOST:
        rate = np.log(missed(low) / missed(high)) / (high - low)
        more = np.ceil(np.log(missed(high) / accuracy) / max(rate, 1e-3))
        low, high = high, min(high + int(more), MOST)
    while high - 1 > low and missed(high) <= accuracy and missed(high - 1) <= accuracy:
        high -= 1
    return high


def dask_at_its_best(path, true):
    """Its threads, its chunk size, and the least q for each accuracy. They stay with the input."""
    if not (kept := path.with_suffix(".dask.json")).exists():
        settings = [(threads, size * 2**20) for threads in (1, floor.CORES) for size in (32, 128)]
        best = min(settings, key=lambda setting: fresh(dask_svd, path, 0, *setting).seconds)
        missed = cache(lambda q: miss(fresh(dask_svd, path, q, *best), true))
        needs = {"0.1%": least(missed, ACCURACY)}
        if path.stem != "C":  # there it would take Dask far longer still
            needs["the default's accuracy"] = least(missed, miss(fresh(ours, path, {}), true))
        kept.write_text(json.dumps([best, needs]))
    return json.loads(kept.read_text())


def peers(path, true):
    """Dask at equal q, to the accuracy that the default call promises, and to what it reaches."""
    best, needs = dask_at_its_best(path, true)
    print(f"Dask's best: {best[0]} BLAS threads, chunks of {best[1] >> 20} MiB\n")
    contenders = {"Dask, q=2": (dask_svd, path, Q, *best)}
    contenders |= {f"Dask, to {name}": (dask_svd, path, q, *best) for name, q in needs.items()}
    if path.stem == "A":
        contenders["scikit-learn, in memory"] = scikit_learn, path
        for passes in (1, 2):
            contenders[f"streamsor, passes={passes}"] = ours, path, {"passes": passes}
    return contenders


def walks(run):
    sweeps = getattr(run, "sweeps", run.passes)
    return run.passes if sweeps == run.passes else f"{run.passes}, {sweeps} sweeps"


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
            "streamsor, default": (ours, path, {}),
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
                [label, f"{r.seconds:.2f}", walks(r), f"{r.peak / 1e6:.0f}", f"{miss(r, true):.1e}"]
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
            ("Dask, to 0.1%", "streamsor, default"),
            ("Dask, to 0.1%", "streamsor, default, 400MB"),
            ("Dask, to the default's accuracy", "streamsor, default"),
            ("Dask, to the default's accuracy", "streamsor, default, 400MB"),
            ("scikit-learn, in memory", "streamsor, default"),
        ):
            if peer in runs:
                print(f"{own}: {runs[peer].seconds / runs[own].seconds:.2f}x the speed of {peer}")
        print(flush=True)
