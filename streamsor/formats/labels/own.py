"""What streamsor's own outputs say of an array, beyond the conventions of their formats."""

from collections.abc import Sequence

from streamsor.common.label_text import labels_from_text
from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Draft
from streamsor.sources.attributes import text
from streamsor.sources.source import Source


def mark_frames(source: Source, names: Sequence[str], frame_dimensions: object) -> None:
    """Believe the frame axis that an output names, even if another axis looks like time."""
    if len(names) > 2 and names.count(name := text(frame_dimensions)) == 1 and name:
        source.traits.frame_axis = names.index(name)


def stored_draft(stored: str, shape: Shape) -> Draft:
    labels = labels_from_text(stored, shape)
    draft = Draft(shape, labels.dims, labels.attrs)
    draft.coords, draft.frame_rate = dict(labels.coords), labels.frame_rate
    return draft
