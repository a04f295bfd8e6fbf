"""The labels of NWB series, EMD arrays and AnnData matrices, which lie in datasets nearby."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from streamsor.formats.hdf5.conventions.datasets import member
from streamsor.formats.hdf5.file import UNREADABLE
from streamsor.formats.hdf5.nodes import Node, attribute, attributes, has_attribute, label
from streamsor.formats.labels.anndata import annotated_axes
from streamsor.formats.labels.draft import Draft, positive
from streamsor.formats.labels.variable import LABEL_ATTRIBUTES, Variable, plain_text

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


def anndata_draft(node: Node, root: Node, path: str) -> Draft:
    names, tables = annotated_axes(path, node.item.ndim)
    draft = Draft(node.item.shape, names, attributes(node.item, LABEL_ATTRIBUTES))
    for axis, table in enumerate(tables):
        with suppress(*UNREADABLE):
            if table and (found := root.get(table)):
                draft.add(names[axis], (axis,), _index(found))
    return draft


def _index(table: Node) -> Variable | None:
    """The names of a table's rows. An old table is one dataset of records, which start with it."""
    if fields := getattr(getattr(table.item, "dtype", None), "names", None):
        column = table.item.fields(fields[0])
        dtype = table.item.dtype[0]
        return Variable(shape=table.item.shape, dtype=dtype, read=lambda: column[()])
    key = label(plain_text(attribute(table.item, "_index")) or "_index")
    # Text that may have missing entries is a group of the values and a mask.
    return member(table, key) or member(table, f"{key}/values")
