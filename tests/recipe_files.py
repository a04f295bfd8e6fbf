"""Writes the inputs of the manual's recipes into the current folder, and returns their values."""

from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tifffile
import writers
import xarray as xr
from helpers import decaying
from scipy import sparse
from sparse_cases import counts, write_h5ad

from streamsor.matrices import Scene


def climate():
    time = xr.date_range("2000-01-01", periods=36, freq="MS")
    coords = {"time": time, "lat": np.linspace(-90, 90, 13), "lon": np.arange(0, 360, 20.0)}
    values = 290 + 50 * decaying(36, 13 * 18).reshape(36, 13, 18)
    values[:, 4:7, 3:8] = np.nan
    sst = xr.DataArray(values, coords, name="sst", attrs={"units": "K"})
    for year, part in sst.groupby("time.year"):
        part.to_netcdf(f"sst_{year}.nc")
    return sst


def recording():
    Path("recording").mkdir()
    channels = [np.asarray(Scene(44, 24, 32, seed=seed)).astype("u2") * 16 for seed in (0, 1)]
    for number, movie in enumerate(channels, 1):
        for index, part in enumerate(np.split(movie, 11)):
            path = f"recording/Ch{number}_{index}.tif"
            tifffile.imwrite(path, part, imagej=True, metadata={"axes": "TYX", "finterval": 0.05})
    return channels[0]


def video():
    scene = Scene(60, 48, 64)
    colour = np.repeat(np.asarray(scene)[..., None], 3, axis=-1)
    writers.video("clip.mp4", colour, codec="libx264", pixels="yuv420p")
    return scene.truth()


def embeddings():
    Path("embeddings").mkdir()
    vectors = decaying(900, 48, "f4")
    for index, rows in enumerate(np.split(np.arange(900), 3)):
        column = pa.FixedSizeListArray.from_arrays(vectors[rows].ravel(), 48)
        table = pa.table({"id": [f"doc{row}" for row in rows], "embedding": column})
        pq.write_table(table, f"embeddings/part-{index}.parquet")
    return vectors


def cells():
    """The counts of the atlas, and those of further cells."""
    both = np.split(counts(400, 2500, dtype="f4"), [300])
    for name, dense in zip(("cells.h5ad", "new_cells.h5ad"), both, strict=True):
        write_h5ad(name, sparse.csr_array(dense))
    return both


def flow():
    Path("snapshots").mkdir()
    velocity = decaying(30, 600, power=2).reshape(30, 200, 3)
    for step, field in enumerate(velocity):
        with h5py.File(f"snapshots/step{step * 50}.h5", "w") as file:
            file.update(velocity=field, vorticity=field[::-1])
    root_volume = np.linspace(0.1, 2, 200)[:, None]
    with h5py.File("mesh.h5", "w") as file:
        file.update(root_volume=root_volume, centres=np.ones((200, 3)))
    return velocity, root_volume
