"""One matrix in one file and in many: the time of the whole call, and the peak memory."""

import os

import numpy as np

from bench.inputs import DESCRIPTIONS, open_array, write
from bench.measure import best_of, import_streamsor, table, timed

K = 20
COUNTS = (100, 1000)
BUDGETS = (None, "400MB")


def ours(path, memory):
    streamsor = import_streamsor()

    with timed():
        result = streamsor.svd(path, K, memory=memory)
    return {"values": result.s, "sweeps": result.sweeps}


def split_up(inputs, name, count):
    """The input's rows in so many files, each laid out as the input is."""
    whole = open_array(path := inputs.path(name))
    folder = inputs.folder / f"{name}-in-{count}"
    folder.mkdir(exist_ok=True)
    options = {"chunks": whole.chunks, "compression": whole.compression} if whole.chunks else {}
    for index, rows in enumerate(np.array_split(np.arange(len(whole)), count)):
        if not (part := folder / f"part{index}{path.suffix}").exists():
            write(part, whole[rows[0] : rows[-1] + 1], **options)
    os.sync()
    return folder


def run(inputs, arguments):
    rows = []
    for name in arguments.only or "AC":
        print(f"{name}: {DESCRIPTIONS[name]}")
        paths = {1: inputs.path(name)} | {n: split_up(inputs, name, n) for n in COUNTS}
        for memory in BUDGETS:
            contenders = {count: (ours, path, memory) for count, path in paths.items()}
            one, *many = best_of(contenders, arguments.repeats).values()
            cells = [
                f"{run.seconds:.2f} ({run.seconds / one.seconds:.2f}x), {run.peak / 1e6:.0f} MB"
                for run in many
            ]
            apart = max(np.abs(run.values / one.values - 1).max() for run in many)
            first = f"{one.seconds:.2f}, {one.peak / 1e6:.0f} MB"
            rows.append([name, memory or "default", first, *cells, f"{apart:.0e}"])
    counts = [f"{count:,} files" for count in COUNTS]
    table(["input", "budget", "1 file", *counts, "values apart"], rows)
