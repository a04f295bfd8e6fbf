"""The labels of NWB series, EMD arrays and AnnData matrices, which lie in datasets nearby."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from streamsor.common.types import Shape
from streamsor.formats.hdf5.conventions.datasets import member
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, attributes, has_attribute
from streamsor.formats.labels.anndata import anndata_draft
from streamsor.formats.labels.draft import Draft, positive
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES, plain_text

# Timestamps give a frame rate if no interval is further than this share from their mean.
_JITTER = 0.05


def nwb_draft(node: Node, series: Node) -> Draft:
    """Time comes first. A series has either timestamps, or a starting time and a rate."""
    shape = node.item.shape
    draft = Draft(
        shape, ["time", *[""] * (len(shape) - 1)], attributes(node.item, LABEL_ATTRIBUTES)
    )
    if stamps := member(series, "timestamps"):
        draft.add("time", (0,), replace(stamps, attrs={"units": "seconds"}))
        if "time" in draft.coords and shape[0] > 1:
            steps = np.diff(draft.coords["time"].values.astype(float))
            if steps.min() > 0 and np.abs(steps / steps.mean() - 1).max() <= _JITTER:
                draft.frame_rate = positive(1 / steps.mean())
    elif start := series.get("starting_time"):
        draft.frame_rate = positive(attribute(start.item, "rate"))
        with suppress(*UNREADABLE):
            if draft.frame_rate and start.item.shape == ():
                draft.add_even(0, 1 / draft.frame_rate, start=start.item[()], units="seconds")
    return draft


def is_emd(node: Node) -> bool:
    return node.parent is not None and has_attribute(node.parent.item, "emd_group_type")


def emd_draft(node: Node) -> Draft:
    """Each axis has a vector beside the array. They count from dim1, or in EMD 1.0 from dim0."""
    shape = node.item.shape
    group = node.parent or node
    first = 0 if group.get("dim0") else 1
    keys = [f"dim{first + axis}" for axis in range(len(shape) + 1)]
    *vectors, surplus = map(group.get, keys)
    if surplus or not all(vectors):  # they describe some other array
        return Draft(shape, (), attributes(node.item, LABEL_ATTRIBUTES))
    items = [vector.item for vector in vectors if vector]
    names = [attribute(item, "name") or attribute(item, "dim_name") for item in items]
    draft = Draft(shape, names, attributes(node.item, LABEL_ATTRIBUTES))
    for axis, item in enumerate(items):
        with suppress(*UNREADABLE):
            if (vector := member(group, keys[axis])) is None:
                continue
            units = _emd_units(attribute(item, "units") or attribute(item, "dim_units"))
            if vector.shape == (2,) != (shape[axis],):  # the first two of evenly spaced values
                start, second = map(float, vector.read())
                draft.add_even(axis, second - start, start=start, units=units)
            else:
                vector = replace(vector, attrs={"units": units})
                draft.add(draft.dims[axis] or keys[axis], (axis,), vector)
    return draft


def _emd_units(units: object) -> str:
    """EMD brackets each unit and sets its prefix apart, so that nanometres are "[n_m]"."""
    written = plain_text(units) or ""
    if not written.startswith("["):
        return written
    return written.replace("][", " ").strip("[]").replace("_", "")


def annotated_draft(node: Node, root: Node, path: str, shape: Shape) -> Draft:
    """For a matrix of an AnnData file, which is a dataset or a sparse group."""

    def index_of(table: str) -> object:
        found = root.get(table)
        return attribute(found.item, "_index") if found else None

    attrs = attributes(node.item, LABEL_ATTRIBUTES)
    return anndata_draft(path, shape, attrs, partial(member, root), index_of)
