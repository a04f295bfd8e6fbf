"""Writes the arrays of a sparse matrix in each format, as they are given, however wrong."""

import json
import struct
import warnings
import zlib
from functools import partial

import h5py
import numpy as np
import zarr

from streamsor.formats.detect import open_source
from streamsor.formats.sparse.arrays import values_of

ARRAYS = ("data", "indices", "indptr")


def parts_of(matrix):
    return {"shape": list(matrix.shape), **{name: getattr(matrix, name) for name in ARRAYS}}


def dense(path, dataset=None):
    return values_of(open_source(path, dataset))


def fill(group, parts, layout, marks="new", **options):
    """An HDF5 or Zarr group. An array or a shape that is not among `parts` is left out."""
    for name in filter(parts.__contains__, ARRAYS):
        if isinstance(group, h5py.Group):
            chunked = parts[name].ndim and parts[name].size
            group.create_dataset(name, data=parts[name], **(options if chunked else {}))
        else:
            with warnings.catch_warnings(action="ignore"):
                group.create_array(name, data=parts[name], **options)
    attrs = {"new": {"encoding-type": f"{layout}_matrix"}, "old": {"h5sparse_format": layout}}
    attrs = attrs.get(marks, {})
    if "shape" in parts:
        attrs["h5sparse_shape" if marks == "old" else "shape"] = parts["shape"]
    group.attrs.update(attrs)


def h5ad(path, parts, layout, marks="new", name="X", **options):
    with h5py.File(path, "a") as file:
        for table in ("obs", "var"):
            file.require_group(table)
        fill(file.create_group(name), parts, layout, marks, **options)


def anndata_zarr(path, parts, layout, marks="new", name="X", version=3, **options):
    root = zarr.open_group(path, mode="a", zarr_format=version)
    if marks == "new":
        root.attrs["encoding-type"] = "anndata"
    else:
        for table in ("obs", "var"):
            root.require_group(table)
    fill(root.create_group(name), json_shape(parts), layout, marks, **options)


def json_shape(parts):
    if "shape" not in parts:
        return parts
    return parts | {"shape": json.loads(json.dumps(np.asarray(parts["shape"]).tolist()))}


def tenx(path, parts, layout, name="matrix", types=None):
    shape = parts.get("shape")
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        fill(group, {key: parts[key] for key in parts if key != "shape"}, layout, None)
        if shape is not None:
            group["shape"] = shape[::-1] if isinstance(shape, list) else shape
        group["barcodes"] = [b"AAAC-1"]
        if types:
            group["features/feature_type"] = np.array(types, "S")


def npz(path, parts, layout, save=np.savez):
    with open(path, "wb") as file:
        save(file, format=layout.encode(), **parts)


def matlab_73(path, parts, layout, kind="double"):
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("a")
        group.attrs["MATLAB_class"] = np.bytes_(kind)
        shape = parts.get("shape", "")
        group.attrs["MATLAB_sparse"] = shape[0] if np.shape(shape) == (2,) else shape
        for name, stored in zip(ARRAYS, ("data", "ir", "jc"), strict=True):
            if name in parts:
                group[stored] = parts[name]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def matlab_5(path, parts, layout, order="<", compressed=False, flags=0):
    codes = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12}

    def element(kind, data):
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    def numbers(values):
        kind = values.dtype.str[1:]
        return element((codes | {"u8": 13}).get(kind, 16), values.astype(order + kind).tobytes())

    content = numbers(np.array([5 | flags, 1], "u4")) + numbers(np.array(parts["shape"], "i4"))
    content += element(1, b"a")
    content += b"".join(numbers(parts[name]) for name in (*ARRAYS[1:], "data") if name in parts)
    variable = element(14, content)
    if compressed:
        variable = struct.pack(f"{order}II", 15, len(packed := zlib.compress(variable))) + packed
    ending = b"\0\x01IM" if order == "<" else b"\x01\0MI"
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + ending + variable)


BOTH = ("csr", "csc")
# Each writer, and the layouts that its format has.
WRITERS = {
    "h5ad": (h5ad, BOTH),
    "old h5ad": (partial(h5ad, marks="old", chunks=True, compression="gzip"), BOTH),
    "zarr 3": (anndata_zarr, BOTH),
    "old zarr 2": (partial(anndata_zarr, marks="old", version=2), BOTH),
    "10x": (tenx, ("csr",)),
    "npz": (npz, BOTH),
    "deflated npz": (partial(npz, save=np.savez_compressed), BOTH),
    "matlab 7.3": (matlab_73, ("csc",)),
    "matlab 5": (partial(matlab_5, compressed=True), ("csc",)),
    "big-endian matlab 5": (partial(matlab_5, order=">"), ("csc",)),
}
