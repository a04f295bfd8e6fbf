"""Labels as JSON text, from which they come back exactly, whatever their names and types."""

import base64
import json
import math
import zlib
from typing import Any

import deflate
import numpy as np

from streamsor.common.labels import LARGEST_COORDINATE, Coordinate, Labels
from streamsor.common.types import Array, Shape
from streamsor.common.words import Batch, Words, unpacked

# The attributes in which an output says what no convention has a place for.
LABELS_ATTRIBUTE = "streamsor_labels"  # the text, for an array beside which nothing can lie
FRAME_DIMENSIONS = "frame_dimensions"  # the names of the frame axes, with slashes between them
UNDECODED_UNITS = "time_units"  # units such as "months since 1960", which xarray would refuse

# Joining files can make a coordinate longer than any that is read, so there is room to spare.
_MOST_BYTES = 64 * LARGEST_COORDINATE


def labels_to_text(labels: Labels) -> str:
    return labels_to_bytes(labels).decode()


def labels_to_bytes(labels: Labels) -> bytearray:
    """The text is built a piece at a time, so that millions of names are not held several times."""
    coords = {
        name: {"axes": list(map(int, each.axes)), "attrs": dict(each.attrs), **_stored(each.values)}
        for name, each in labels.coords.items()
    }
    rate = labels.frame_rate and float(labels.frame_rate)
    described = {"dims": labels.dims, "attrs": dict(labels.attrs), "frame_rate": rate}
    encoder = json.JSONEncoder(default=lambda data: base64.b64encode(data).decode())
    text = bytearray()
    for piece in encoder.iterencode(described | {"coords": coords}):
        text += piece.encode()
    return text


def _stored(values: Words | Array) -> dict[str, Any]:
    if isinstance(values, Words):
        return {"dtype": values.dtype.str, "batches": values.packed}
    return {"dtype": values.dtype.str, "values": zlib.compress(values.tobytes(), 1)}


def labels_from_text(text: str | bytes, shape: Shape) -> Labels:
    """Raises ValueError unless the text holds the labels of an array of this shape."""
    try:
        found = json.loads(text)
        labels = Labels(
            dims=tuple(map(str, found["dims"])),
            coords={name: _coordinate(each, shape) for name, each in found["coords"].items()},
            attrs=_texts(found["attrs"]),
            frame_rate=found["frame_rate"] and float(found["frame_rate"]),
        )
    except (AttributeError, LookupError, TypeError, zlib.error, deflate.DeflateError) as error:
        raise ValueError("the labels are damaged") from error
    if len(labels.dims) != len(shape):
        raise ValueError("the labels are those of another array")
    return labels


def _coordinate(found: dict[str, Any], shape: Shape) -> Coordinate:
    axes, dtype = tuple(found["axes"]), np.dtype(found["dtype"])
    own = [shape[axis] for axis in axes]
    if "batches" in found:
        words = _words(found["batches"], dtype.itemsize // np.dtype("U1").itemsize)
        if list(words.shape) != own:
            raise ValueError("a coordinate is not of its declared size")
        return Coordinate(axes=axes, values=words, attrs=_texts(found["attrs"]))
    nbytes = min(math.prod(own) * dtype.itemsize, _MOST_BYTES)
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(found["values"]), nbytes + 1)
    if not stream.eof:
        raise ValueError("a coordinate is not of its declared size")
    values = np.frombuffer(data, dtype).reshape(own).copy()
    return Coordinate(axes=axes, values=values, attrs=_texts(found["attrs"]))


def _words(stored: list[Any], width: int) -> Words:
    """Each batch is unpacked once now, so that damage cannot show up later."""
    for index, (length, nbytes, text) in enumerate(stored):
        stored[index] = batch = Batch(int(length), int(nbytes), base64.b64decode(text))
        if not 0 <= batch.nbytes <= _MOST_BYTES or len(unpacked(batch)) != batch.length:
            raise ValueError("a coordinate is not of its declared size")
    return Words(stored, width)


def _texts(attrs: dict[str, Any]) -> dict[str, str]:
    return {key: str(value) for key, value in attrs.items()}
