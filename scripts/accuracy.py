"""Accuracy per pass beside other methods, and how often "converged" is true.

python scripts/accuracy.py [--clips FOLDER] [--films FOLDER] [--seeds N]
"""

import argparse
import itertools
import warnings
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np

import streamsor
from streamsor.matrices import Planted, polynomial_decay

SPECTRA = {
    "j^-1/4": lambda j: j**-0.25,
    "j^-1/2": lambda j: j**-0.5,
    "j^-2": lambda j: j**-2.0,
    "0.99^j": lambda j: 0.99**j,
    "0.8^j": lambda j: 0.8**j,
    "linear": lambda j: 1 - j / (len(j) + 1),
    "signal over noise": lambda j: np.where(j <= 8, 20 / j, 1 - j / (2 * len(j))),
    "barely above a plateau": lambda j: np.where(j <= 10, 1.03, 1 - j / (4 * len(j))),
    "steps": lambda j: 0.7 ** (j // 15),
    "a cluster wider than l": lambda j: np.where(j <= 60, 1 - 1e-4 * j, 0.3),
    "one giant, then slow": lambda j: np.where(j == 1, 300, j**-0.3),
    "Gaussian": None,
}


def in_blocks(matrix):
    return iter(np.array_split(matrix, 7))


def in_one_chunk(matrix):
    import dask.array as da

    return da.from_array(matrix, -1, name=False)


def four_times_in_single(matrix):
    """The same singular values, in enough rows to be rounded to 16 bits."""
    return np.tile((matrix / 2).astype("f4"), (4, 1))


# The shape, the options and the form of the data that lead to each route.
ROUTES = {
    "learning": ((900, 600), {}, np.asarray),
    "learning, kept copy by columns": ((600, 900), {"center": True, "cache": True}, np.asarray),
    "learning, long iterator": ((2400, 600), {}, in_blocks),
    "learning, passes=2": ((900, 600), {"passes": 2}, np.asarray),
    "Gram": ((3000, 160), {"center": True}, np.asarray),
    "Gram, by columns": ((160, 3000), {}, np.asarray),
    "Gram, in 16 bits": ((2**16, 96), {"center": True, "dtype": "float32"}, four_times_in_single),
    "random": ((900, 600), {}, in_one_chunk),
}
Trial = namedtuple("Trial", "spectrum order tol sweeps converged worst")


def in_any_order(matrix, k, random):
    return matrix


def sorted_rows(matrix, k, random):
    """By the score on a component near the rank, and ever louder."""
    left = np.linalg.svd(matrix, full_matrices=False)[0]
    return matrix[np.argsort(left[:, k - 1])] * np.geomspace(0.1, 1, len(matrix))[:, None]


def drifting_rows(matrix, k, random):
    """Each component lasts for only a tenth of the rows."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    times = np.linspace(0, 1, len(matrix))[:, None]
    left = left * (np.abs(times - random.random(len(values))) < 0.05)
    return (left / np.linalg.norm(left, axis=0) * values) @ right


def late_rows(matrix, k, random):
    """A few rows, in columns of their own, hold values from just above the k-th to above the first.

    No other row hints at them. They come last or at a random place, as a pass may start anywhere.
    """
    count = random.choice([1, 3, k + 2])
    start = random.choice([len(matrix) - count, random.integers(len(matrix) - count)])
    matrix = matrix.copy()
    matrix[start : start + count] = matrix[:, :count] = 0
    values = np.linalg.svdvals(matrix)
    size = random.choice([1.005 * values[k - 1], 1.05 * values[k - 1], 2 * values[0]])
    matrix[start : start + count, :count] = size * np.eye(count)
    return matrix


ORDERS = {
    "random": in_any_order,
    "sorted": sorted_rows,
    "drifting": drifting_rows,
    "late": late_rows,
}


def trial_matrix(name, order, shape, k, seed):
    """The order is that of the long side, which is the one that is streamed."""
    tall, random = (max(shape), min(shape)), np.random.default_rng(seed)
    if SPECTRA[name] is None:
        matrix = random.standard_normal(tall)
    else:
        matrix = Planted(tall, SPECTRA[name](np.arange(1.0, tall[1] + 1)), seed=seed)[:]
    matrix = ORDERS[order](matrix, k, np.random.default_rng([seed, list(SPECTRA).index(name)]))
    return matrix if shape == tall else np.ascontiguousarray(matrix.T)


def convergence_trials(seeds, tolerances, shape, options=None, form=np.asarray, orders=("random",)):
    options = options or {}
    for name, order, seed in itertools.product(SPECTRA, orders, range(seeds)):
        k = (1, 10, 20, 5)[seed % 4]
        matrix = trial_matrix(name, order, shape, k, seed)
        true = np.linalg.svdvals(matrix - options.get("center", False) * matrix.mean(axis=0))
        for tol in tolerances:
            dtype = "float32" if seed % 3 == 0 and tol > 1e-4 else "float64"
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", streamsor.ConvergenceWarning)
                how = {"dtype": dtype} | options
                result = streamsor.svd(form(matrix), k, tol=tol, seed=seed, **how)
            worst = np.abs(result.s / true[:k] - 1).max()
            yield Trial(name, order, tol, result.sweeps, result.converged, worst)


def shifted_power(matrix, k, columns, passes, seed):
    """PerSVD (Feng, Yu and Xie): one pass gives Y = A Q and W = A^T Y, and W is shifted."""
    basis = np.linalg.qr(streamsor.theory.starting_matrix(matrix.shape[1], columns, seed=seed))[0]
    shift = 0.0
    for remaining in reversed(range(passes)):
        image = matrix @ basis
        back = matrix.T @ image
        if not remaining:
            break
        # The shift rises towards half of s_l^2, using only what this pass has given.
        for _ in range(100):
            gram = back.T @ back - 2 * shift * image.T @ image + shift**2 * np.eye(columns)
            least = np.sqrt(max(np.linalg.eigvalsh(gram)[0], 0))
            if least <= shift * (1 + 1e-6):
                break
            shift = (least + shift) / 2
        basis, values, _ = np.linalg.svd(back - shift * basis, full_matrices=False)
        shift = max(shift, (values[-1] + shift) / 2)
    left, values, mix = np.linalg.svd(image, full_matrices=False)
    turn, values, right = np.linalg.svd((mix @ back.T) / values[:, None], full_matrices=False)
    return left @ turn[:, :k], values[:k], right[:k]


def with_dask(matrix, k, columns, passes, seed):
    import dask.array as da

    chunked = da.from_array(matrix, (1000, -1))
    options = {"n_power_iter": passes // 2 - 1, "n_oversamples": columns - k, "seed": seed}
    return da.compute(*da.linalg.svd_compressed(chunked, k, iterator="QR", **options))


def with_power(matrix, k, columns, passes, seed):
    return streamsor.svd(matrix, k, oversample=columns - k, power_iters=passes - 1, seed=seed)


def with_krylov(matrix, k, columns, passes, seed):
    return streamsor.svd(matrix, k, oversample=columns - k, passes=passes, tol=0, seed=seed)


def per_pass_table(matrices, k=20, columns=30):
    methods = {
        "Dask": with_dask,
        "power": with_power,
        "PerSVD": shifted_power,
        "Krylov": with_krylov,
    }
    print(f"Error over the optimum, minus one: k={k}, l={columns}, float64, median of 5 seeds\n")
    print("| data | passes |", " | ".join(methods), "|\n|---|---|" + "---|" * len(methods))
    for name, matrix in matrices.items():
        optimum = np.linalg.norm(np.linalg.svdvals(matrix)[k:])
        for passes in (3, 4, 5) if name in list(matrices)[:2] else (4,):
            cells = []
            for method in methods.values():
                if method is with_dask and passes % 2:
                    cells.append("")
                    continue
                runs = [method(matrix, k, columns, passes, seed) for seed in range(5)]
                errors = [np.linalg.norm(matrix - (u * s) @ vt) for u, s, vt in runs]
                cells.append(f"{max(np.median(errors) / optimum - 1, 1e-16):.1e}")
            print(f"| {name} | {passes} |", " | ".join(cells), "|")


def one_pass_table(films, k=20):
    import av

    print(f"\nOne pass over a film: k={k}, error over the optimum, minus one\n")
    print("| film | frames | a random start | learning | its worst value |\n|---|---|---|---|---|")
    for path in films:
        with av.open(path) as container:
            frames = [each.to_ndarray(format="rgb24").ravel() for each in container.decode(video=0)]
        matrix = np.array(frames, float)
        squares = np.linalg.eigvalsh(matrix @ matrix.T)[::-1]
        runs = [streamsor.svd(path, k, passes=1, method=method) for method in ("sor", "krylov")]
        errors = [np.linalg.norm(matrix - (u * s) @ vt) for u, s, vt in runs]
        cells = [f"{error / np.sqrt(squares[k:].sum()) - 1:.1e}" for error in errors]
        worst = np.abs(runs[1].s / np.sqrt(squares[:k]) - 1).max()
        print(f"| {path.stem} | {len(frames)} | {' | '.join(cells)} | {worst:.1e} |", flush=True)


def convergence_table(seeds):
    tolerances = (1e-2, 1e-3, 1e-4, 1e-6)
    print(f"\n{len(SPECTRA)} spectra x {seeds} seeds x {len(tolerances)} tolerances\n")
    header = ["route", "rows", "runs", "said converged", "of those, within tol"]
    header += ["worst error / tol", "median sweeps"]
    print("|", " | ".join(header), "|\n|" + "---|" * len(header))
    misses = []
    for (route, setting), order in itertools.product(ROUTES.items(), ORDERS):
        runs = list(convergence_trials(seeds, tolerances, *setting, [order]))
        ratios = np.array([trial.worst / trial.tol for trial in runs if trial.converged])
        print(
            f"| {route} | {order} | {len(runs)} | {len(ratios)} | {np.mean(ratios <= 1):.1%} | "
            f"{ratios.max():.2g} | {np.median([trial.sweeps for trial in runs]):g} |",
            flush=True,
        )
        misses += [(route, trial) for trial in runs if trial.converged and trial.worst > trial.tol]
    for route, trial in misses:
        print(f"missed: {route}, {trial}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=Path, help="a folder of .h5 clips: see datasets/README.md")
    parser.add_argument("--films", type=Path, help="a folder of colour .mp4 films")
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    matrices = {"j^-1/2": polynomial_decay((2000, 1000), 0.5)[:]}
    for path in sorted(arguments.clips.glob("*.h5")) if arguments.clips else ():
        with h5py.File(path) as file:
            frames = next(iter(file.values()))[:]
        if not path.stem.endswith("_truth"):
            matrices[path.stem] = frames.reshape(len(frames), -1).astype(float)
    per_pass_table(matrices)
    if arguments.films:
        one_pass_table(sorted(arguments.films.glob("*.mp4")))
    convergence_table(arguments.seeds)


if __name__ == "__main__":
    main()
