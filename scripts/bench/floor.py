"""What no method can do without: decoding alone, and the two bare products, on every core."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from bench.inputs import open_array

CORES = os.cpu_count()


def on_every_core(function, items):
    """The seconds that `function` takes, given each core's share of `items`."""
    step = -(-len(items) // CORES)
    with ThreadPoolExecutor(CORES) as pool:
        started = time.perf_counter()
        list(pool.map(function, [items[i : i + step] for i in range(0, len(items), step)]))
        return time.perf_counter() - started


def read_plain(path):
    def read(offsets):
        buffer = np.empty(2**20, np.uint8)
        with open(path, "rb", buffering=0) as file:
            file.seek(offsets[0])
            for _ in offsets:
                file.readinto(buffer)

    return on_every_core(read, range(0, path.stat().st_size, 2**20))


def decoding(path, passes):
    """With the same codecs as streamsor: libdeflate, and numcodecs' zstd."""
    import deflate
    from numcodecs import zstd

    array = open_array(path)
    if path.suffix != ".zarr" and not array.compression:
        return {"seconds": sum(read_plain(path) for _ in range(passes))}
    size = int(np.prod(array.chunks)) * array.dtype.itemsize

    def unzstd(files):
        stored, plain = np.empty(2 * size, np.uint8), np.empty(size, np.uint8)
        for name in files:
            with open(name, "rb", buffering=0) as file:
                zstd.decompress(stored[: file.readinto(stored)], plain)

    def inflate(chunks):
        with open(path, "rb", buffering=0) as file:
            for chunk in chunks:
                deflate.zlib_decompress(
                    os.pread(file.fileno(), chunk.size, chunk.byte_offset), size
                )

    if path.suffix == ".zarr":
        decode, chunks = unzstd, [p for p in (path / "c").rglob("*") if p.is_file()]
    else:
        decode, chunks = inflate, []
        array.id.chunk_iter(chunks.append)
    return {"seconds": sum(on_every_core(decode, chunks) for _ in range(passes))}


def products(shape, columns, passes, own=False):
    """A V and Y^T A on float32 in memory, by NumPy or by streamsor's `own` kernel.

    Blocks that fit the cache beat whole products.
    """
    from streamsor.engine.kernels.products import multiply

    rows, width = max(shape), min(shape)
    matrix = np.full((rows, width), 0.5, "f4")
    right = np.full((width, columns), 0.5, "f4")

    def both(blocks):
        carried = np.zeros((width, columns), "f4")
        for block in blocks:
            if own:
                multiply(block.T, multiply(block, right), carried, add=True)
            else:
                (block @ right).T @ block

    step = max(2**22 // (4 * width), 256)
    blocks = [matrix[i : i + step] for i in range(0, rows, step)]
    with threadpool_limits(1):
        return {"seconds": sum(on_every_core(both, blocks) for _ in range(passes))}
