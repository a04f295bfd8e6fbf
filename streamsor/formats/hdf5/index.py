"""Lists where each chunk of an HDF5 dataset lies in its file, and checks that list.

The list comes from HDF5's `chunk_iter`, which reports wrong positions for some datasets. A cell is
a chunk's position in the grid of chunks, counted in chunks.
"""

import array
import math
from dataclasses import dataclass

import h5py
import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Shape
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.sources.limits import chunk_grid
from streamsor.sources.spot_check import scattered
from streamsor.storage import codecs
from streamsor.storage.location import Location

_LOOK_UPS = 8  # how many listed cells are looked up as a check, and how many cells of the grid
_LARGEST_DIVISOR = 2**62  # beyond any slot's number, and still within int64


@dataclass
class ChunkIndex:
    """Three arrays with a row for each chunk that is stored, in C order."""

    cells: Array  # the chunk's cell
    numbers: Array  # that cell as a flat index into the grid
    places: Array  # its offset in the file, its size there, and a bit for each filter it skipped
    corrected: bool  # HDF5 listed wrong cells, and `cells` holds the true ones
    anchored: bool = False  # the offsets are known to count from the start of the file


def read_index(dataset: h5py.Dataset, location: Location, count: int) -> ChunkIndex | None:
    """The index, or None if it cannot be right. `count` is how many chunks HDF5 says it stores."""
    found = array.array("Q")
    try:
        dataset.id.chunk_iter(
            lambda chunk: found.extend(
                (chunk.byte_offset, chunk.size, chunk.filter_mask, *chunk.chunk_offset)
            )
        )
        table = np.frombuffer(found, np.int64).reshape(-1, 3 + dataset.ndim)
    except UNREADABLE:
        return None
    places, corners = table[:, :3], table[:, 3:]
    listed, unaligned = np.divmod(corners, dataset.chunks)
    if len(table) != count or unaligned.any() or (table < 0).any():
        return None
    cells = _true_cells(dataset, listed)
    grid = chunk_grid(dataset.shape, dataset.chunks)
    if (cells >= grid).any():
        return None
    numbers = np.ravel_multi_index(tuple(cells.T), grid)
    order = np.argsort(numbers)
    index = ChunkIndex(
        cells=cells[order],
        numbers=numbers[order],
        places=places[order],
        corrected=not np.array_equal(cells, listed),
    )
    all_distinct = np.diff(index.numbers).all()
    if not (all_distinct and _look_ups_agree(dataset, index)):
        return None
    index.anchored = _anchor_offsets(dataset, location, index)
    return index if _lie_apart(dataset, index) else None


def _corner(dataset: h5py.Dataset, cell: Array) -> Shape:
    """The coordinates of the chunk's first entry, by which HDF5 names a chunk."""
    return tuple((cell * dataset.chunks).tolist())


def _is_stored(dataset: h5py.Dataset, cell: Array) -> bool:
    """Whether HDF5 finds a chunk at `cell` when it is asked to read one.

    The obvious call, `get_chunk_info_by_coord`, has the same faults as `chunk_iter`.
    """
    try:
        dataset.id.read_direct_chunk(_corner(dataset, cell), out=bytearray(1))
    except ValueError:  # the chunk is there, and does not fit into one byte
        return True
    except UNREADABLE:
        return False
    return True


def _true_cells(dataset: h5py.Dataset, listed: Array) -> Array:
    """The listed cells, corrected for a fault of `chunk_iter`.

    HDF5 can index a dataset that has one unlimited axis with an "extensible array", whose slots
    are numbered with that axis varying slowest. `chunk_iter` turns a slot's number into a cell as
    if the axes were in the dataset's own order. The unlimited axis has no end at which to carry
    over, so it takes up the counts of all the axes before it, and those are listed as 0.
    """
    unlimited = [axis for axis, most in enumerate(dataset.maxshape) if most is None]
    if len(unlimited) != 1 or not len(listed):
        return listed
    axis = unlimited[0]
    if listed[:, :axis].any():
        return listed
    grid_before = chunk_grid(dataset.maxshape[:axis], dataset.chunks[:axis])
    # The other kind of index, a B-tree, is listed correctly. The cell that is listed furthest
    # along tells them apart: under the fault, it lies beyond every chunk that is stored.
    if math.prod(grid_before) == 1 or _is_stored(dataset, listed[listed[:, axis].argmax()]):
        return listed
    cells = listed.copy()
    slots = listed[:, axis]
    for earlier in reversed(range(axis)):
        slots, cells[:, earlier] = np.divmod(slots, min(grid_before[earlier], _LARGEST_DIVISOR))
    cells[:, axis] = slots
    return cells


def _look_ups_agree(dataset: h5py.Dataset, index: ChunkIndex) -> bool:
    """Whether HDF5 and the index agree, for a few scattered cells, on which hold a chunk."""
    grid = chunk_grid(dataset.shape, dataset.chunks)
    if len(index.cells) == math.prod(grid) or not len(index.cells):
        return True
    cells = [index.cells[row] for row in scattered((len(index.cells),), _LOOK_UPS)]
    cells += map(np.array, scattered(grid, _LOOK_UPS))
    return all(
        _is_stored(dataset, cell) == (np.ravel_multi_index(tuple(cell), grid) in index.numbers)
        for cell in cells
    )


def _anchor_offsets(dataset: h5py.Dataset, location: Location, index: ChunkIndex) -> bool:
    """Make the offsets count from the start of the file, and say whether that succeeded.

    A file may start with a user block, and releases of HDF5 differ on whether offsets include it.
    So the first chunk's bytes are sought at both offsets, and must be found at exactly one.
    """
    if not (len(index.places) and (user_block := dataset.file.userblock_size)):
        return True
    offset, size, _ = index.places[0].tolist()
    if size > codecs.largest_encoding(math.prod(dataset.chunks) * dataset.dtype.itemsize):
        raise InputError(
            f"the first chunk of {location} is damaged: it is stored in {size} bytes, more than "
            "its shape allows. Restore the file from a good copy."
        )
    _, expected = dataset.id.read_direct_chunk(_corner(dataset, index.cells[0]))
    matches = []
    with location.open() as file:
        for shift in (0, user_block):
            file.seek(offset + shift)
            if file.read(size) == expected:
                matches.append(shift)
    if len(matches) != 1:
        return False
    index.places[:, 0] += matches[0]
    return True


def _lie_apart(dataset: h5py.Dataset, index: ChunkIndex) -> bool:
    """Whether each chunk has bytes of its own, inside the file."""
    offsets, sizes, _ = index.places[np.argsort(index.places[:, 0])].T
    room = np.diff(offsets, append=dataset.file.id.get_filesize())
    return bool(((sizes > 0) & (sizes <= room)).all())
