"""What the tests of the one-part formats share."""

import numpy as np
from helpers import read_all

from streamsor.common.labels import Coordinate, Labels
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.framing import Framing
from streamsor.results.exports.export import SUFFIXES, export
from streamsor.results.labelled import Labelled, named
from streamsor.results.outputs.output import Output


def part_of(values, name="data", frame_axes=(0,), dims=None, **labels):
    labels = Labels(dims=dims or ("",) * values.ndim, **labels)
    labels = named(labels, Framing(shape=values.shape, frame_axes=frame_axes))
    return Labelled(name=name, values=values, labels=labels, frame_axes=frame_axes)


def along(axis, values, **attrs):
    return Coordinate(axes=(axis,), values=np.asarray(values), attrs=attrs)


def exported(part, path, *, memory=None, workers=2, client=None, **options):
    """Write the part, and return what is said about it."""
    output = Output(path, overwrite=True, inputs=(), formats=SUFFIXES)
    with start(Settings(memory=memory, workers=None if client else workers, client=client)) as job:
        return " ".join(export(job, output, part, **options))


def matrix_in(path):
    """The matrix that streamsor reads from the file, whose frames come first."""
    values = read_all(path)
    return values.reshape(len(values), -1)


def noise(shape, dtype, seed=0):
    """Integers fill the whole range of their dtype."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.3
    if dtype.kind in "iu":
        return np.frombuffer(rng.bytes(np.prod(shape) * dtype.itemsize), dtype).reshape(shape)
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)
