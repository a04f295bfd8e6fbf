"""Have a release write the checkpoints and results that tests/promises resumes and opens.

    python scripts/release_fixtures.py CHECKOUT tests/promises/format-N

CHECKOUT is a checkout of the release, with its extensions built. The calls are listed in
tests/promises/released_runs.py. A fixture that exists is never written again.
"""

import argparse
import io
import json
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import fsspec
import h5py
import numpy as np
import zarr
from release_interface import import_release

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/promises"))
from released_runs import INTERRUPTED, MANIFEST, SAVED, Chunked, restore_times


def write_input(path, run):
    if path.suffix == ".zarr":
        zarr.create_array(path, data=run.values, chunks=run.chunks)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=run.values, chunks=run.chunks, compression="gzip")
    restore_times(path)
    return path


def write_checkpoint(streamsor, run, folder):
    data = Chunked(run.values, run.chunks) if run.chunks else run.values
    if run.file:
        data = write_input(folder / run.file, run)
    checkpoint, savez = folder / "checkpoint", np.savez

    def save_or_interrupt(file, **arrays):
        if len(list(checkpoint.glob("*/step-*.npz"))) == run.records:
            raise KeyboardInterrupt
        savez(file, **arrays)

    try:
        with mock.patch("numpy.savez", save_or_interrupt):
            getattr(streamsor, run.function)(data, checkpoint=checkpoint, **run.options)
    except KeyboardInterrupt:
        pass
    else:
        sys.exit(f"the run ended before it could be interrupted: {run.function} {run.options}")
    if run.file:
        # The absolute path belongs to this machine. Each test puts its own in the manifest.
        manifest = json.loads((checkpoint / MANIFEST).read_text())
        manifest["run"]["source"] = run.file
        (checkpoint / MANIFEST).write_text(json.dumps(manifest))


def write_results(streamsor, run, folder):
    data = run.values
    if run.dataset:
        # A result records where its input was. A URL keeps this machine's paths out of it.
        data, content = "memory://input.h5", io.BytesIO()
        with h5py.File(content, "w") as file:
            file[run.dataset] = run.values
        fsspec.filesystem("memory").pipe(data, content.getvalue())
    for name in ("result.h5", "result.zarr"):
        getattr(streamsor, run.function)(data, output=folder / name, **run.options)


def write_archive(archive, write, streamsor, run):
    """Zip what `write` leaves in an empty folder."""
    if archive.exists():
        return
    archive.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(streamsor, run, folder)
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
            for path in sorted(folder.rglob("*")):
                zipped.write(path, path.relative_to(folder))
    print(f"wrote {archive}: {archive.stat().st_size} bytes")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("fixtures", type=Path)
    arguments = parser.parse_args()
    streamsor = import_release(arguments.checkout)
    for name, run in INTERRUPTED.items():
        archive = arguments.fixtures / "checkpoints" / f"{name}.zip"
        write_archive(archive, write_checkpoint, streamsor, run)
    for name, run in SAVED.items():
        archive = arguments.fixtures / "results" / f"{name}.zip"
        write_archive(archive, write_results, streamsor, run)


if __name__ == "__main__":
    main()
