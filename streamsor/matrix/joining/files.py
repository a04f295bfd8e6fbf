"""Opens several files as one operator."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext

from streamsor.common.errors import InputError
from streamsor.common.text import count, printable
from streamsor.formats.detect import source_at
from streamsor.formats.several.file_set import FileSet
from streamsor.matrix.axis_doubts import axis_notes
from streamsor.matrix.frame_axes import FrameAxis, frame_axes
from streamsor.matrix.joining.join import as_one_frame, join
from streamsor.matrix.operator import Operator, joined_operator, unwritten_note
from streamsor.matrix.view import View
from streamsor.sources import spot_check
from streamsor.sources.source import Source

_MOST_NOTES = 10
_CHECKED_IN_FULL = 3  # files; five chunks from each of many would add up to much of a pass


def open_files(
    files: FileSet, dataset: str | None, frame_axis: FrameAxis | None, *, per_file: bool
) -> Operator:
    notes = list(files.notes)
    if stills := _stills(files, dataset):
        operator = Operator(stills, frame_axis)
        operator.notes += notes
        return operator
    sources = _sources(files, dataset)
    if len(sources) == 1 and not per_file:
        sources[0].traits.files += files.folders
        operator = Operator(sources[0], frame_axis)
        operator.notes += notes
        return operator
    notes += _dataset_notes(sources)
    views = list(map(as_one_frame, sources)) if per_file else _views(sources, frame_axis)
    names = [source.name for source in sources]
    view, doubts = join(files.name, views, names, by_time=not files.listed)
    view.source.traits.files += files.folders
    notes += doubts + _pooled_notes(sources)
    if unwritten := view.source.traits.unwritten:
        notes.append(unwritten_note(unwritten))
    if frame_axis is None and not per_file and len(sources[0].shape) > 2:
        axis = sources[0].traits.frame_axis or 0
        notes += axis_notes(sources[0], axis) if sources[0].shape[axis] > 1 else []
    return joined_operator(view, notes)


def _stills(files: FileSet, dataset: str | None) -> Source | None:
    """Files that each hold one picture have a reader of their own, which opens none in advance."""
    from streamsor.formats.images import folder

    paths = [location.path for location in files.locations]
    if dataset is not None or any(location.remote for location in files.locations):
        return None
    if not all(map(folder.has_image_suffix, paths)) or not all(map(os.path.isfile, paths)):
        return None
    return None if folder.are_stacks(paths) else folder.frames(files.name, paths)


def _sources(files: FileSet, dataset: str | None) -> list[Source]:
    """A file whose array takes in other files, as one of an OME-TIFF set does, stands for them."""
    sources: list[Source] = []
    covered: set[str] = set()
    doubted = False
    for location in files.locations:
        if covered and not files.listed and os.path.realpath(location.path) in covered:
            continue
        # If a full check has found a reader misled, then all the later files get one too.
        brief = len(sources) >= _CHECKED_IN_FULL and not doubted
        with spot_check.briefly() if brief else nullcontext():
            source = source_at(location, dataset)
        doubted |= bool(source.traits.revision)
        if fetched := source.traits.fetched:  # this may hold a descriptor, and there are too many
            fetched.close()
        source.release()
        own = os.path.realpath(location.path) if len(source.traits.files) > 1 else None
        covered.update({os.path.realpath(path) for path in source.traits.files if own} - {own})
        sources.append(source)
    if files.listed or not covered:
        return sources
    return [source for source in sources if os.path.realpath(source.name) not in covered]


def _dataset_notes(sources: Sequence[Source]) -> list[str]:
    """Files of one variable each, such as u and v, have the same shape and would join unnoticed.

    Outside NetCDF an array's name often just counts the files, so there it brings only a doubt.
    """
    named = [source for source in sources if source.traits.dataset]
    for source in named:
        names = [str(each.traits.dataset) for each in (source, named[0])]
        words = f"{source.name} holds '{printable(names[0])}', but {named[0].name} holds "
        words += f"'{printable(names[1])}'"
        if names[0] != names[1] and source.traits.format.startswith("NetCDF"):
            raise InputError(
                f"{words}. Pick the files of one variable with a glob, or join them with "
                "streamsor.concat if they are the same quantity."
            )
        if len({re.sub(r"[0-9]+", "", name) for name in names}) > 1:
            return [f"{words}, and the frames of both are used"]
    return []


def _views(sources: Sequence[Source], frame_axis: FrameAxis | None) -> list[View]:
    """A file that holds just one frame, as the last of a recording may, has one axis fewer."""
    fullest = max(sources, key=lambda source: len(source.shape))
    frame = View.of(fullest, frame_axes(fullest, frame_axis)).framing.frame_shape
    return [
        as_one_frame(source)
        if source.shape == frame
        else View.of(source, frame_axes(source, frame_axis))
        for source in sources
    ]


def _pooled_notes(sources: Sequence[Source]) -> list[str]:
    """Each doubt once, with the first file that raised it."""
    raised = defaultdict(list)
    for source in sources:
        for note in source.traits.notes:
            raised[note].append(source.name)
    notes = []
    for note, (first, *others) in raised.items():
        more = f" and {count(len(others), 'other file')}" if others else ""
        notes.append(f"{note} (in {printable(os.path.basename(first))}{more})")
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"there are {len(notes) - _MOST_NOTES} more doubts about the files"]
    return notes
