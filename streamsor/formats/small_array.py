"""Reads a mask or weights whole: an array of one axis or more, or a single picture."""

import math
import os
import shutil
import tempfile
from contextlib import suppress

import numpy as np
import psutil

from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.text import format_shape, format_size, printable
from streamsor.common.types import Array, whole
from streamsor.formats.detect import list_arrays
from streamsor.formats.format import HEAD_BYTES
from streamsor.formats.images import headers, stills
from streamsor.formats.labels.pictures import COLOUR, PICTURE_AXES
from streamsor.formats.labels.tables import table_and_column
from streamsor.formats.url_probe import FileAtUrl, probe_url
from streamsor.sources.catalog import Catalog, listing
from streamsor.sources.container import Container, Tables
from streamsor.sources.source import Source, source_labels
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import Location

_MEMORY_SHARE = 0.25  # of the free memory, the most that the array may take


def read_small(location: Location, name: str | None) -> tuple[Array, Labels]:
    """The decoded values and the labels of the array `name`, or else of the only candidate."""
    with naming(str(location)):
        if (picture := _picture(location)) is not None:
            if name is not None:
                raise _unnamed(str(location), name)
            return _plainest(picture, Labels(dims=PICTURE_AXES[: picture.ndim]))
        catalog = _catalog(location, name)
        if name is None or not catalog.tables:
            return _read(catalog, name)
        if found := _named(catalog, name):
            return found
        masks = _listed(catalog.tables.masks())
        raise InputError(f"{catalog.name} has no array '{printable(name)}'. {masks}")


def read_inside(container: Container, name: str) -> tuple[Array, Labels] | None:
    """Like `read_small`, for an array beside the input's own. None if it is not there."""
    if container.location is None:
        return _labelled_column(container.tables, name)
    with naming(container.name):
        return _named(_catalog(container.location, name), name)


def table_column(container: Container, name: str) -> Array | None:
    """A column of one of AnnData's tables, without its labels."""
    with naming(container.name):
        location = container.location
        return _column(_catalog(location, name).tables if location else container.tables, name)


def masks_in(container: Container) -> str:
    """A sentence that lists what could be named as a mask."""
    if container.location is None:
        return _listed(container.tables.masks() if container.tables else [])
    catalog = list_arrays(container.location)
    if catalog.tables:
        return _listed(catalog.tables.masks())
    others = {
        key: entry
        for key in _usable(catalog)
        if key != container.dataset and not (entry := catalog.entries[key]).coordinate
    }
    return f"Its other arrays are:{listing(others, vectors=True)}" if others else _listed([])


def _listed(masks: list[str]) -> str:
    lines = "".join(f"\n  {printable(name)}" for name in masks)
    return f"Its masks are:{lines}" if masks else "It holds no mask; name a file that does."


def _catalog(location: Location, name: str | None) -> Catalog:
    """A table's column need not be an array of its own, and asking for X spares a walk."""
    if name and table_and_column(name):
        with suppress(InputError):  # a store that cannot be listed may have no X
            if (catalog := list_arrays(location, "X")).tables:
                return catalog
    return list_arrays(location, name)


def _named(catalog: Catalog, name: str) -> tuple[Array, Labels] | None:
    if catalog.tables and table_and_column(name):
        return _labelled_column(catalog.tables, name)
    return _read(catalog, name) if name.strip("/") in catalog.entries else None


def _column(tables: Tables | None, name: str) -> Array | None:
    return tables.column(*place) if tables and (place := table_and_column(name)) else None


def _labelled_column(tables: Tables | None, name: str) -> tuple[Array, Labels] | None:
    if not (tables and (place := table_and_column(name))):
        return None
    values = tables.column(*place)
    return None if values is None else (values, tables.labels(place[0], len(values)))


def _read(catalog: Catalog, name: str | None) -> tuple[Array, Labels]:
    source = _chosen(catalog, name)
    return _plainest(_values(source), source_labels(source))


def _picture(location: Location) -> Array | None:
    """The samples of a file that is one image. A TIFF file is left to its catalog."""
    if location.remote:
        if not isinstance(found := probe_url(location), FileAtUrl):
            return None
        location = found.location
    elif not os.path.isfile(location.path):
        return None
    with location.open() as file:
        head = file.read(HEAD_BYTES)
    if headers.image_kind(head) in (None, "tiff"):
        return None
    try:
        if not location.remote:
            return stills.read(location.path).values
        # The decoders of images take a path.
        with tempfile.TemporaryDirectory() as folder, location.open(buffered=True) as file:
            with open(path := os.path.join(folder, "picture"), "wb") as copy:
                shutil.copyfileobj(file, copy)
            return stills.read(path).values
    except stills.StackError:
        return None


def _plainest(values: Array, labels: Labels) -> tuple[Array, Labels]:
    """Drop an alpha that hides nothing, and make a picture grey if its colours are all alike.

    A mask that was drawn in black and white is often saved in colour.
    """
    if labels.dims == PICTURE_AXES:
        opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
        if values.shape[2] in (2, 4) and (values[..., -1] == opaque).all():
            values = values[..., :-1]
        if (values == values[..., :1]).all():
            values, labels = values[..., 0], labels.arranged(range(labels.dims.index(COLOUR)))
    return np.array(values, values.dtype.newbyteorder("="), order="C"), labels


def _unnamed(file: str, name: str) -> InputError:
    return InputError(f"{file} holds one unnamed array; leave out ':{printable(name)}'")


def _chosen(catalog: Catalog, name: str | None) -> Source:
    key = _key(catalog, name)
    entry = catalog.entries[key]
    if entry.build is None or (entry.problem and not entry.vector):
        subject = f"'{printable(key)}' in {catalog.name}" if key else catalog.name
        raise InputError(f"{subject} {entry.problem}")
    return entry.build()


def _usable(catalog: Catalog) -> list[str]:
    return [
        key
        for key, entry in catalog.entries.items()
        if entry.candidate or entry.vector or (entry.describes and not entry.problem)
    ]


def _key(catalog: Catalog, name: str | None) -> str:
    entries, usable = catalog.entries, _usable(catalog)
    candidates = [key for key in usable if not entries[key].coordinate]
    if name is not None:
        if (key := name.strip("/")) in entries:
            return key
        if list(entries) == [""]:
            raise _unnamed(catalog.name, name)
        fault = f"has no array '{printable(name)}'"
    # The other arrays of an image are its smaller copies. Any other default is data, and no mask.
    elif catalog.default in entries and catalog.format.startswith(("OME", "TIFF")):
        return str(catalog.default)
    elif len(candidates) == 1 or len(entries) == 1:
        return (candidates or list(entries))[0]
    elif not usable:
        raise InputError(f"{catalog.name} holds no numeric array.{listing(entries)}")
    else:
        fault = f"holds {len(candidates or usable)} arrays"
    shown = {key: entries[key] for key in candidates or usable or entries}
    raise InputError(
        f"{catalog.name} {fault}. Write FILE:NAME, with one of these as the name:"
        f"{listing(shown, vectors=True)}"
    )


def _values(source: Source) -> Array:
    nbytes = math.prod(source.shape) * source.dtype.itemsize
    if nbytes > _MEMORY_SHARE * psutil.virtual_memory().available:
        raise InputError(
            f"the array in {source.name} is {format_shape(source.shape)} ({format_size(nbytes)}), "
            "too large to be held in memory. A mask or weights are at most the size of one frame; "
            "choose another array."
        )
    try:
        return source.read(whole(source.shape), Buffers())
    finally:
        source.release()
