"""The index of an HDF5 dataset's chunks, listed at once and checked before it is believed."""

import array
import math
from dataclasses import dataclass

import h5py
import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.sources.limits import chunk_grid
from streamsor.sources.spot_check import scattered
from streamsor.storage import codecs
from streamsor.storage.location import Location

_LOOK_UPS = 8


@dataclass
class ChunkIndex:
    """A row for each chunk that is stored, in C order."""

    cells: Array  # its place in the grid of chunks
    numbers: Array  # that place as one number
    places: Array  # its offset in the file, its size there, and the filters that it skipped
    corrected: bool  # HDF5 listed other coordinates
    anchored: bool = False  # the offsets are known to count from the start of the file


def read_index(dataset: h5py.Dataset, location: Location, count: int) -> ChunkIndex | None:
    """The index, or None if it cannot be right. `count` is the library's number of chunks."""
    found = array.array("Q")
    try:
        dataset.id.chunk_iter(
            lambda c: found.extend((c.byte_offset, c.size, c.filter_mask, *c.chunk_offset))
        )
        table = np.frombuffer(found, np.int64).reshape(-1, 3 + dataset.ndim)
    except UNREADABLE:
        return None
    listed, unaligned = np.divmod(table[:, 3:], dataset.chunks)
    if len(table) != count or unaligned.any() or (table < 0).any():
        return None
    cells, grid = _true_cells(dataset, listed), chunk_grid(dataset.shape, dataset.chunks)
    if (cells >= grid).any():
        return None
    numbers = np.ravel_multi_index(tuple(cells.T), grid)
    order = np.argsort(numbers)
    index = ChunkIndex(
        cells=cells[order],
        numbers=numbers[order],
        places=table[order, :3],
        corrected=not np.array_equal(cells, listed),
    )
    if not (np.diff(index.numbers).all() and _look_ups_agree(dataset, index)):
        return None
    index.anchored = _skip_user_block(dataset, location, index)
    return index if _lie_apart(dataset, index) else None


def _is_stored(dataset: h5py.Dataset, cell: Array) -> bool:
    """Asks the look-up that reads use. get_chunk_info_by_coord shares the faults of chunk_iter."""
    try:
        dataset.id.read_direct_chunk(tuple((cell * dataset.chunks).tolist()), out=bytearray(1))
    except ValueError:  # the chunk is there, and does not fit
        return True
    except UNREADABLE:
        return False
    return True


def _true_cells(dataset: h5py.Dataset, listed: Array) -> Array:
    """Undo a fault of chunk_iter in the index for one unlimited axis, the extensible array.

    That index numbers its slots with the unlimited axis slowest, but chunk_iter counts them off in
    the dataset's own order of axes. The unlimited axis never carries, so those before it stay 0.
    """
    unlimited = [axis for axis, most in enumerate(dataset.maxshape) if most is None]
    if len(unlimited) != 1 or not len(listed) or listed[:, : (axis := unlimited[0])].any():
        return listed
    before = chunk_grid(dataset.maxshape[:axis], dataset.chunks[:axis])
    # Under the fault, the chunk that is listed furthest along lies beyond every stored one.
    # A B-tree, which is listed correctly, has a chunk there.
    if math.prod(before) == 1 or _is_stored(dataset, listed[listed[:, axis].argmax()]):
        return listed
    cells, slots = listed.copy(), listed[:, axis]
    for earlier in reversed(range(axis)):
        slots, cells[:, earlier] = np.divmod(slots, min(before[earlier], 2**62))
    cells[:, axis] = slots
    return cells


def _look_ups_agree(dataset: h5py.Dataset, index: ChunkIndex) -> bool:
    """Whether HDF5 finds a few of the listed chunks, and none at a few places that have none."""
    grid = chunk_grid(dataset.shape, dataset.chunks)
    if len(index.cells) == math.prod(grid) or not len(index.cells):
        return True
    cells = [index.cells[row] for row in scattered((len(index.cells),), _LOOK_UPS)]
    cells += map(np.array, scattered(grid, _LOOK_UPS))
    return all(
        _is_stored(dataset, cell) == (np.ravel_multi_index(tuple(cell), grid) in index.numbers)
        for cell in cells
    )


def _skip_user_block(dataset: h5py.Dataset, location: Location, index: ChunkIndex) -> bool:
    """Count the offsets from the start of the file. Releases of HDF5 differ on whether they do."""
    if not (len(index.places) and (block := dataset.file.userblock_size)):
        return True
    offset, size, _ = index.places[0].tolist()
    if size > codecs.largest_encoding(math.prod(dataset.chunks) * dataset.dtype.itemsize):
        raise InputError(
            f"the first chunk of {location} is damaged: it is stored in {size} bytes, more than "
            "its shape allows. Restore the file from a good copy."
        )
    _, expected = dataset.id.read_direct_chunk(tuple((index.cells[0] * dataset.chunks).tolist()))
    matches = []
    with location.open() as file:
        for shift in (0, block):
            file.seek(offset + shift)
            matches += [shift] if file.read(size) == expected else []
    if len(matches) != 1:
        return False
    index.places[:, 0] += matches[0]
    return True


def _lie_apart(dataset: h5py.Dataset, index: ChunkIndex) -> bool:
    """Whether each chunk has bytes of its own, inside the file."""
    offsets, sizes, _ = index.places[np.argsort(index.places[:, 0])].T
    room = np.diff(offsets, append=dataset.file.id.get_filesize())
    return bool(((sizes > 0) & (sizes <= room)).all())
