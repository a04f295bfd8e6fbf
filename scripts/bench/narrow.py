"""PCA of tall, narrow data, beside the Gram matrix, which is what a user would write for it."""

import numpy as np

from bench.inputs import open_array, write
from bench.measure import best_of, import_streamsor, table, timed

# Rows, columns and k. Each is 1 GB of float32 in plain HDF5, with singular values j^-1/2.
SHAPES = [(2_000_000, 128, 20), (1_000_000, 256, 50), (333_000, 768, 100), (125_000, 2000, 50)]
BLOCK_BYTES = 2**24


def ours(path, k):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(path, k, center=True)
    return {"values": result.s, "passes": result.passes}


def gram_loop(path, k):
    """One pass for the covariance, and one for the scores."""
    with timed():
        array = open_array(path)
        rows, columns = array.shape
        step = BLOCK_BYTES // (4 * columns)
        gram, total = np.zeros((columns, columns)), np.zeros(columns)
        for start in range(0, rows, step):
            block = array[start : start + step]
            gram += block.T @ block
            total += np.ones(len(block), "f4") @ block
        squares, vectors = np.linalg.eigh(gram - np.outer(total, total) / rows)
        right = vectors[:, ::-1][:, :k].astype("f4")
        scores, shift = np.empty((rows, k), "f4"), (total / rows @ right).astype("f4")
        for start in range(0, rows, step):
            scores[start : start + step] = array[start : start + step] @ right - shift
    return {"values": np.sqrt(squares[::-1][:k])}


def scikit_learn(path, k):
    from sklearn.decomposition import PCA

    matrix, model = open_array(path)[:], PCA(k, random_state=0)
    with timed():
        model.fit_transform(matrix)
    return {"values": model.singular_values_}


def run(inputs, arguments):
    from streamsor.matrices import polynomial_decay

    rows = []
    for length, width, k in SHAPES:
        path = inputs.folder / "narrow.h5"
        write(path, polynomial_decay((length, width), 0.5, rank=min(width, 300), dtype="f4"))
        contenders = {each: (each, path, k) for each in (ours, gram_loop, scikit_learn)}
        own, *peers = best_of(contenders, arguments.repeats).values()
        path.unlink()
        cells = [f"{peer.seconds:.2f} ({peer.seconds / own.seconds:.2f}x)" for peer in peers]
        apart = np.abs(own.values / peers[0].values - 1).max()
        shape = f"{length:,} x {width:,}, {k}"
        rows.append([shape, f"{own.seconds:.2f} ({own.passes})", *cells, f"{apart:.0e}"])
    peers = ["NumPy Gram loop (our speed over it)", "scikit-learn's PCA, in memory"]
    table(["shape, k", "streamsor (passes)", *peers, "values apart"], rows)
