"""The steps that a result can record, and so apply to new data."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.matrix.steps.binned import Binned
from streamsor.matrix.steps.grey import Grey
from streamsor.matrix.steps.log1p import Log1p
from streamsor.matrix.steps.normalized import Normalized
from streamsor.matrix.steps.step import Step

# These names and the steps' fields are part of the format of results.
_STEPS: dict[str, Any] = {"binned": Binned, "grey": Grey, "normalized": Normalized, "log1p": Log1p}
ENTRYWISE = ("normalized", "log1p")  # these keep the shape of a frame
# These are recorded like steps, but change no value.
SELECTIONS = ("frames", "columns", "top_variable")


def step_from(recorded: Mapping[str, Any]) -> Step:
    if (kind := _STEPS.get(recorded["step"])) is None:
        raise InputError(
            f"the result was made with the step '{printable(recorded['step'])}', which this "
            "streamsor does not know. Upgrade streamsor."
        )
    return kind(**{each.name: recorded[each.name] for each in fields(kind)})
