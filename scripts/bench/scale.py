"""Ten times the rows, worker processes, network traffic and start-up time."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import h5py
import numpy as np
import psutil

from bench.inputs import open_array, write
from bench.measure import best_of, import_streamsor, table, timed
from bench.svd import COLUMNS, K, ours


def repeat_chunks(frames, path, times):
    with h5py.File(path, "w") as file:
        shape = (times * len(frames), *frames.shape[1:])
        copy = file.create_dataset("data", shape, "u1", chunks=frames.chunks, compression="gzip")
        for frame in range(len(copy)):
            _, stored = frames.id.read_direct_chunk((frame % len(frames), 0, 0))
            copy.id.write_direct_chunk((frame, 0, 0), stored)


def rows(inputs, arguments):
    """Each input, and the same rows ten times over. One large file exists at a time."""
    lines = []
    for name, layout in (
        ("A", {}),
        ("B", {"chunks": (1000, 1000)}),
        ("C", None),
    ):
        paths = [inputs.folder / f"{name}x{times}{inputs.path(name).suffix}" for times in (1, 10)]
        for path, times in zip(paths, (1, 10), strict=True):
            if layout is None:
                repeat_chunks(open_array(inputs.path(name)), path, times)
            else:  # a quarter of A's columns, so that ten times its rows still fit the page cache
                write(path, open_array(inputs.path("A"))[:, :1000], times, **layout)
        os.sync()
        options = {"passes": 4, "tol": 0, "memory": "400MB"}
        short, long = best_of({p: (ours, p, options) for p in paths}, arguments.repeats).values()
        seconds = [f"{short.seconds:.2f}", f"{long.seconds:.2f}"]
        peaks = [f"{each.peak / 1e6:.0f}" for each in (short, long)]
        lines.append([name, *seconds, f"{long.seconds / short.seconds:.1f}x", *peaks])
        for path in paths:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    table(["4 passes, 400MB", "seconds", "x10: seconds", "ratio", "peak MB", "x10: peak MB"], lines)


@contextmanager
def cluster(processes):
    from distributed import Client, LocalCluster

    local = LocalCluster(
        n_workers=processes, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local) as client:
        client.run(lambda: import_streamsor() and None)
        yield client


def _loopback_bytes():
    return next(
        c.bytes_sent
        for name, c in psutil.net_io_counters(pernic=True).items()
        if name.startswith("lo")
    )


def on_cluster(path, processes):
    streamsor, options = import_streamsor(), {"oversample": COLUMNS - K, "passes": 4, "tol": 0}
    with cluster(processes) as client:
        streamsor.svd(np.eye(50), 1, client=client)
        before = _loopback_bytes()
        with timed():
            result = streamsor.svd(path, K, client=client, **options)
        sent = _loopback_bytes() - before
    local = streamsor.svd(path, K, **options)
    gaps = [
        np.abs(np.asarray(a) - b).max() / np.abs(b).max()
        for a, b in zip(result, local, strict=True)
    ]
    return {"sent": sent / result.passes, "gaps": gaps}


def processes(inputs, arguments):
    lines = []
    for name in "ABC":
        one, two = best_of(
            {n: (on_cluster, inputs.path(name), n) for n in (1, 2)}, arguments.repeats
        ).values()
        lines.append(
            [
                name,
                f"{one.seconds:.2f}",
                f"{two.seconds:.2f}",
                f"{one.seconds / two.seconds:.2f}x",
                f"{two.sent / 1e6:.1f}",
                ", ".join(f"{gap:.0e}" for gap in two.gaps),
            ]
        )
    table(
        [
            "4 passes",
            "1 process",
            "2 processes",
            "ratio",
            "network MB a pass",
            "U, s, Vt against local",
        ],
        lines,
    )


def start_up():
    def seconds(*command):
        started = time.perf_counter()
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
        return time.perf_counter() - started

    pairs = [
        (seconds("-m", "streamsor", "--help"), seconds("-c", "import numpy")) for _ in range(10)
    ]
    own, numpy = np.min(pairs, axis=0)
    print(f"streamsor --help {own:.3f} s, import numpy {numpy:.3f} s: {own / numpy:.2f}x\n")


def run(inputs, arguments):
    parts = arguments.only or ["rows", "processes", "start"]
    if "rows" in parts:
        rows(inputs, arguments)
    if "processes" in parts:
        processes(inputs, arguments)
    if "start" in parts:
        start_up()
