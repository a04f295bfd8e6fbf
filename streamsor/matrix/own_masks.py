"""Masks that are named without a file, because they lie in the input itself."""

from contextlib import suppress

import numpy as np

from streamsor.common.errors import InputError, MissingFileError
from streamsor.common.labels import Labels
from streamsor.common.text import printable
from streamsor.common.types import Array
from streamsor.formats.labels.anndata import annotated_axes
from streamsor.formats.small_array import masks_in, read_inside, table_column
from streamsor.matrix.view import View
from streamsor.sources.container import Container


def own_mask(name: str, view: View) -> tuple[Array, Labels]:
    """The array `name` of the input. Each of the parts of a join must have the same."""
    first = None
    for container in view.containers:
        if container is None:
            raise InputError(
                f"there is no file {printable(name)}, and not every part of {view.source.name} "
                "can hold a mask of that name. Write FILE:NAME to use one file's for all."
            )
        if (found := read_inside(container, name)) is None:
            raise MissingFileError(
                f"there is no file {printable(name)}, and {container.name} has no array of that "
                f"name. {masks_in(container)}"
            )
        first = first or (container, found)
        if not np.array_equal(marked(found[0]), marked(first[1][0])):
            raise InputError(
                f"'{printable(name)}' in {container.name} differs from that in {first[0].name}. "
                "Write FILE:NAME to use one file's for all, or pass the mask as an array."
            )
    assert first is not None
    return first[1]


def unused_mask_note(view: View) -> str | None:
    """scanpy's PCA keeps only the genes that this mask marks, without being asked to."""
    if view.masked is not None or any(step["step"] == "top_variable" for step in view.steps):
        return None
    if not view.containers or view.framing.frame_axes != (0,):
        return None
    with suppress(Exception):  # a run does not need the mask, so no fault may end it
        name, kept = _variable_genes(view.containers[0])
        if kept.shape != view.framing.frame_shape or kept.all() or not kept.any():
            return None
        # Where the parts of a join disagree, the flag would be refused.
        if all(np.array_equal(kept, _variable_genes(each)[1]) for each in view.containers[1:]):
            return (
                f"all {len(kept):,} genes were used, where scanpy would use only the "
                f"{int(kept.sum()):,} that {name} marks. To do the same, add --columns {name} "
                f'(.select(columns="{name}") in Python)'
            )
    return None


def _variable_genes(container: Container | None) -> tuple[str, Array]:
    """The name of the mask for the columns of the container's own array, and what it keeps."""
    absent = np.empty(0, bool)
    if container is None or not (table := annotated_axes(container.dataset, 2)[1][1]):
        return "", absent
    name = f"{table.replace('.', '/')}/highly_variable"
    values = table_column(container, name)
    return name, absent if values is None else marked(values)


def marked(values: Array) -> Array:
    return (values != 0) & ~np.isnan(values)
