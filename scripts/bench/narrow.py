"""PCA of tall, narrow data, beside the Gram matrix, which is what a user would write for it."""

import timeit
from functools import partial

import numpy as np

from bench.inputs import open_array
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


def digits(whose):
    """A small array, on which fixed costs count. This is the best of many calls."""
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA

    matrix, svd = load_digits().data, import_streamsor().svd
    call = partial(svd, k=10, center=True) if whose == "ours" else PCA(10).fit_transform
    return {"seconds": min(timeit.repeat(partial(call, matrix), number=1, repeat=200))}


def run(inputs, arguments):
    rows = []
    for length, width, k in SHAPES:
        path = inputs.narrow(length, width)
        contenders = {each: (each, path, k) for each in (ours, gram_loop, scikit_learn)}
        own, *peers = best_of(contenders, arguments.repeats).values()
        cells = [f"{peer.seconds:.2f} ({peer.seconds / own.seconds:.2f}x)" for peer in peers]
        apart = np.abs(own.values / peers[0].values - 1).max()
        shape = f"{length:,} x {width:,}, {k}"
        rows.append([shape, f"{own.seconds:.2f} ({own.passes})", *cells, f"{apart:.0e}"])
    peers = ["NumPy Gram loop (our speed over it)", "scikit-learn's PCA, in memory"]
    table(["shape, k", "streamsor (passes)", *peers, "values apart"], rows)
    own, peer = best_of(
        {whose: (digits, whose) for whose in ("ours", "theirs")}, arguments.repeats
    ).values()
    print(
        f"1,797 x 64 in memory, k = 10: {1e3 * own.seconds:.1f} ms, and scikit-learn "
        f"{1e3 * peer.seconds:.1f} ms ({peer.seconds / own.seconds:.2f}x)\n"
    )
