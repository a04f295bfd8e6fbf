"""Data that are dear to read, or can be read only once: a video, and an iterator of row blocks."""

import numpy as np

from bench.floor import CORES
from bench.inputs import open_array
from bench.measure import best_of, fresh, import_streamsor, table, timed
from bench.svd import K, miss, ours, walks

BATCH_ROWS = 1000


def decode_and_factor(path):
    """All the frames into memory with PyAV, and then scikit-learn."""
    import av
    from sklearn.utils.extmath import randomized_svd

    with timed(), av.open(path) as container:
        container.streams.video[0].thread_type = "AUTO"
        frames = [frame.to_ndarray(format="rgb24").ravel() for frame in container.decode(video=0)]
        _, values, _ = randomized_svd(np.array(frames, "f4"), K, random_state=0)
    return {"values": values, "passes": 1}


def video(path, repeats):
    contenders = {
        "streamsor": (ours, path, {}),
        "streamsor, 400MB": (ours, path, {"memory": "400MB"}),
        "streamsor, cache=False": (ours, path, {"cache": False}),
        "PyAV, then randomized_svd in memory": (decode_and_factor, path),
    }
    runs = best_of(contenders, repeats)
    own = runs["streamsor"].seconds
    rows = [
        [name, f"{r.seconds:.2f} ({r.seconds / own:.1f}x)", walks(r), f"{r.peak / 1e6:.0f}"]
        for name, r in runs.items()
    ]
    table([path.name, "seconds (over the default's)", "passes", "peak MB"], rows)


def batches(path, rows=BATCH_ROWS, most=None):
    array = open_array(path)
    for start in range(0, most or len(array), rows):
        yield array[start : start + rows]


def follow(path, options):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(batches(path), K, center=True, **options)
    return {"values": result.s}


def incremental(path, rows, threads, most=None):
    from sklearn.decomposition import IncrementalPCA
    from threadpoolctl import threadpool_limits

    model = IncrementalPCA(K)
    with threadpool_limits(threads), timed():
        for batch in batches(path, rows, most):
            model.partial_fit(batch)
    return {"values": model.singular_values_}


def iterator(inputs, repeats):
    path = inputs.path("A")
    settings = [(rows, threads) for rows in (25, 50, 100, 250) for threads in (1, CORES)]
    best = min(settings, key=lambda setting: fresh(incremental, path, *setting, 3000).seconds)
    print(f"IncrementalPCA's best: batches of {best[0]} rows, {best[1]} BLAS threads\n")
    contenders = {
        "streamsor, passes=1": (follow, path, {"passes": 1}),
        "streamsor, default, 400MB": (follow, path, {"memory": "400MB"}),
        "IncrementalPCA": (incremental, path, *best),
    }
    runs, true = best_of(contenders, repeats), inputs.centred_values(path)
    rows = []
    for label, r in runs.items():
        seconds = f"{r.seconds:.2f} ({runs['IncrementalPCA'].seconds / r.seconds:.1f}x)"
        rows.append([label, seconds, f"{r.peak / 1e6:.0f}", f"{miss(r, true):.1e}"])
    table(["A, centred", "seconds (speed over IncrementalPCA)", "peak MB", "worst value"], rows)


def run(inputs, arguments):
    parts = arguments.only or ["video", "iterator"]
    if "video" in parts and arguments.video:
        video(arguments.video, arguments.repeats)
    if "iterator" in parts:
        iterator(inputs, arguments.repeats)
