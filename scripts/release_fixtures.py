"""Have a release write the checkpoints that tests/promises resumes.

    python scripts/release_fixtures.py CHECKOUT tests/promises/format-N

CHECKOUT is a checkout of the release, with its extensions built. The calls are listed in
tests/promises/released_runs.py. A fixture that exists is never written again.
"""

import argparse
import json
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import zarr

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/promises"))
from released_runs import INTERRUPTED, MANIFEST, Chunked, restore_times


def import_release(checkout):
    sys.path.insert(0, str(checkout))
    import streamsor

    if not Path(streamsor.__file__).is_relative_to(checkout):
        sys.exit(f"{checkout} is not a checkout of streamsor")
    return streamsor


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
    streamsor = import_release(arguments.checkout.resolve())
    for name, run in INTERRUPTED.items():
        archive = arguments.fixtures / "checkpoints" / f"{name}.zip"
        write_archive(archive, write_checkpoint, streamsor, run)


if __name__ == "__main__":
    main()
