"""A fit around gaps, beside refilling them around scikit-learn's `randomized_svd` in memory."""

import itertools
import time

import numpy as np

from bench.inputs import open_array, write
from bench.measure import best_of, fresh, import_streamsor, table, timed
from bench.svd import K

SHARE = 0.3
JUDGED = slice(None, None, 10)  # the rows whose hidden entries give the error
NEAR = 1e-5  # errors that differ by less count as equal
# Power iterations and oversampling. (7, 10) is scikit-learn's default.
SETTINGS = [(2, 12), (4, 12), (7, 10), (4, 28)]
MOST_REFILLS = 5


def with_gaps(inputs):
    if not (path := inputs.folder / "A-gaps.h5").exists():
        matrix, random = open_array(inputs.path("A"))[:], np.random.default_rng(0)
        for rows in np.array_split(matrix, 25):
            rows[random.random(rows.shape, "f4") < SHARE] = np.nan
        write(path, matrix)
    return path


def error_in_gaps(scores, Vt, path, whole):
    gaps = np.isnan(open_array(path)[JUDGED])
    residual = (scores[JUDGED] @ Vt - open_array(whole)[JUDGED])[gaps]
    return float(np.sqrt(np.mean(np.square(residual, dtype=float))))


def ours(path, options):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.svd(path, K, missing="fit", **options)
    return {"scores": result.U * result.s, "Vt": result.Vt, "passes": result.passes}


def refilling(path, whole, n_iter, oversample, goal):
    """The seconds and the error after each refill. The first is scaled up for the zeros in it."""
    from sklearn.utils.extmath import randomized_svd

    matrix, steps = open_array(path)[:], []
    started = time.perf_counter()
    gaps = np.isnan(matrix)
    np.putmask(matrix, gaps, 0)
    for refill in range(MOST_REFILLS):
        U, s, Vt = randomized_svd(
            matrix, K, n_iter=n_iter, n_oversamples=oversample, random_state=refill
        )
        U *= s / (1 if refill else 1 - SHARE)
        paused = time.perf_counter()
        steps.append((paused - started, error_in_gaps(U, Vt, path, whole)))
        if steps[-1][1] <= goal:
            break
        started += time.perf_counter() - paused
        # Arithmetic on blocks that fit the cache is several times as fast as a masked assignment.
        for top in range(0, len(matrix), 64):
            rows = slice(top, top + 64)
            change = U[rows] @ Vt
            change -= matrix[rows]
            change *= gaps[rows]
            matrix[rows] += change
    return {"steps": steps}


def speed(inputs, arguments):
    whole, path = inputs.path("A"), with_gaps(inputs)
    own = {"400MB": {"memory": "400MB"}, "400MB, passes=3": {"memory": "400MB", "passes": 3}}
    goal = fresh(ours, path, own["400MB"])
    goal = error_in_gaps(goal.scores, goal.Vt, path, whole)
    runs, tries = {name: [] for name in own}, []
    for _, setting in itertools.product(range(arguments.repeats), SETTINGS):
        for name, run in best_of({n: (ours, path, o) for n, o in own.items()}, 1).items():
            runs[name].append(run)
        tries.append((setting, fresh(refilling, path, whole, *setting, goal * (1 + NEAR))))
    # The peer has one try of each setting in a round, so ours counts with its median in a round.
    lines, seconds = [], {}
    for name, own_runs in runs.items():
        rounds = np.reshape([run.seconds for run in own_runs], (-1, len(SETTINGS)))
        seconds[name], run = np.median(rounds, axis=1).min(), own_runs[0]
        excess = error_in_gaps(run.scores, run.Vt, path, whole) / goal - 1
        peak = max(each.peak for each in own_runs)
        lines.append(
            [
                f"streamsor, {name}",
                f"{seconds[name]:.2f}",
                run.passes,
                f"{excess:.1e}",
                peak // 10**6,
            ]
        )
    least = min(error for _, run in tries for _, error in run.steps)
    longest = max(run.steps[-1][0] for _, run in tries)
    targets = {
        "to 0.1% above ours": goal * 1.001,
        "to 0.01% above ours": goal * 1.0001,
        "to its own least error": least * (1 + NEAR),
        "to our error": goal * (1 + NEAR),
    }
    for name, target in targets.items():
        reached = [
            (took, setting, refills, error, run.peak)
            for setting, run in tries
            for refills, (took, error) in enumerate(run.steps, 1)
            if error <= target
        ]
        if not reached:
            lines.append([f"refilling, {name}", f"not in {longest:.0f}", "", "", ""])
            continue
        took, setting, refills, error, peak = min(reached)
        times = f"{took:.1f} ({'; '.join(f'{took / each:.1f}x' for each in seconds.values())})"
        how = f"{refills} SVDs at {setting}"
        lines.append([f"refilling, {name}", times, how, f"{error / goal - 1:.1e}", peak // 10**6])
    print(f"rms error in the gaps: {goal:.6g}\n")
    table(["", "seconds", "passes", "error over ours", "peak MB"], lines)


def sea(path):
    """Values of a real field are hidden at random, and under the clouds of other frames."""
    import xarray

    streamsor, lines = import_streamsor(), []
    field = xarray.open_dataset(path, decode_times=False).SST.values
    clouds = np.zeros(field.shape, bool)
    clouds[:2] = np.isnan(field[7:9])
    scattered = np.random.default_rng(0).random(field.shape) < 0.03
    for name, hidden in (("3% at random", scattered), ("under other clouds", clouds)):
        rest = np.where(hidden, np.nan, field)
        fits = [streamsor.svd(rest, k, center=True, missing="fit") for k in (2, None)]
        with np.errstate(invalid="ignore"):
            means = np.nansum(rest, axis=0) / np.isfinite(rest).sum(axis=0)
        guesses = [means, *(fit.fill(rest) for fit in fits)]
        errors = [f"{np.sqrt(np.nanmean((each - field)[hidden] ** 2)):.3f}" for each in guesses]
        lines.append([name, *errors, fits[1].rank])
    table(["hidden", "column means", "k = 2", "no k", "its rank"], lines)


def run(inputs, arguments):
    parts = arguments.only or ["speed", "sea"]
    if "speed" in parts:
        speed(inputs, arguments)
    if "sea" in parts and arguments.sea:
        sea(arguments.sea)
