"""The benchmark's inputs, written with plain h5py and zarr-python, and their true values."""

import h5py
import numpy as np

DESCRIPTIONS = {
    "A": "125,000 x 4,000 float32, plain HDF5",
    "B": "the same as Zarr with zstd, 1,000 rows a chunk",
    "C": "3,000 x 360 x 480 uint8, HDF5, gzip, one frame a chunk",
    "D": "500 x 1024 x 1024 uint16, HDF5, one frame a chunk",
    "E": "A's matrix in HDF5 chunks of 8 whole columns",
}


def open_array(path):
    if path.suffix == ".zarr":
        import zarr

        return zarr.open_array(path, mode="r")
    return h5py.File(path)["data"]


def slow_decay(rows, columns):
    from streamsor.matrices import Planted

    return Planted((rows, columns), np.arange(1.0, 201) ** -0.5, noise=0.05, dtype="f4")


def write(path, values, times=1, **options):
    """Store `values`, `times` over."""
    shape, step = (
        (times * len(values), *values.shape[1:]),
        max(1, 2**25 * len(values) // values.size),
    )
    step = -(-step // (rows := (options.get("chunks") or (1,))[0])) * rows
    draft = path.with_name("draft" + path.suffix)
    if path.suffix == ".zarr":
        import zarr

        stored = zarr.create_array(
            draft, shape=shape, dtype=values.dtype, overwrite=True, **options
        )
    else:
        stored = h5py.File(draft, "w").create_dataset("data", shape, values.dtype, **options)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        for copy in range(times):
            first = copy * len(values) + start
            stored[first : first + len(part)] = part
    if path.suffix != ".zarr":
        stored.file.close()
    draft.rename(path)


class Inputs:
    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder

    def path(self, name):
        path = self.folder / (name + (".zarr" if name == "B" else ".h5"))
        if not path.exists():
            getattr(self, f"_write_{name.lower()}")(path)
        return path

    def narrow(self, rows, columns):
        """Plain float32, with singular values j^-1/2."""
        from streamsor.matrices import polynomial_decay

        if not (path := self.folder / f"n{columns}.h5").exists():
            write(path, polynomial_decay((rows, columns), 0.5, rank=min(columns, 300), dtype="f4"))
        return path

    def _write_a(self, path):
        write(path, slow_decay(125_000, 4000))

    def _write_b(self, path):
        write(path, open_array(self.path("A")), chunks=(1000, 4000))

    def _write_c(self, path):
        from streamsor.matrices import Scene

        write(path, Scene(3000, 360, 480), chunks=(1, 360, 480), compression="gzip")

    def _write_d(self, path):
        from streamsor.matrices import Scene

        write(path, Scene(500, 1024, 1024)[:] * np.uint16(200), chunks=(1, 1024, 1024))

    def _write_e(self, path):
        write(path, open_array(self.path("A"))[:], chunks=(125_000, 8))

    def true_values(self, name):
        """From LAPACK, on the Gram matrix of the short side in float64."""
        name = "A" if name in "BE" else name
        return _kept(self.folder / f"{name}-values.npy", self.path(name), center=False)

    def centred_values(self, path):
        return _kept(self.folder / f"{path.stem}-centred-values.npy", path, center=True)


def _kept(path, source, *, center):
    if not path.exists():
        matrix = open_array(source)[:]
        matrix = matrix.reshape(len(matrix), -1)
        matrix = matrix if len(matrix) > matrix.shape[1] else matrix.T
        gram, mean = 0, matrix.mean(axis=0, dtype=float) if center else 0
        for start in range(0, len(matrix), 16384):
            part = matrix[start : start + 16384].astype(float) - mean
            gram = gram + part.T @ part
        np.save(path, np.sqrt(np.linalg.eigvalsh(gram)[::-1][:64]))
    return np.load(path)
