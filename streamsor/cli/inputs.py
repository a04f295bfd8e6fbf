"""Opens what a command is given: its data, with the steps that its flags ask for, and a result."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import streamsor
from streamsor.cli import report

Arguments = dict[str, Any]
_OPENING = ("dataset", "frame_axis", "per_file", "storage_options")
NO_STEPS = {
    "frames": None,
    "columns": None,
    "grey": False,
    "bin": 1,
    "normalize": None,
    "log1p": False,
    "top_variable": None,
}


def silence_doubts() -> None:
    """Hide the warnings about the input, for a command whose summary lists them itself."""
    warnings.simplefilter("ignore", streamsor.InputWarning)


def paths(words: Sequence[str]) -> Any:
    from streamsor.formats.several.finding import ShellWords

    return words[0] if len(words) == 1 else ShellWords(words)


def take(arguments: Arguments, names: Iterable[str] = NO_STEPS) -> Arguments:
    return {name: arguments.pop(name) for name in names if name in arguments}


def open_data(
    words: Sequence[str], arguments: Arguments, result: Any = None
) -> "streamsor.Operator":
    """Open the input, and say at once how it was understood, because the work may be long.

    The flags that this uses are taken out of `arguments`. A `result` supplies their defaults.
    """
    from streamsor.api.like import open_for
    from streamsor.api.open import open_quietly, with_given_steps

    how = take(arguments, _OPENING)
    data = paths(words)
    operator = open_quietly(data, **how) if result is None else open_for(result, data, **how)
    with warnings.catch_warnings(action="ignore", category=streamsor.InputWarning):
        operator = with_given_steps(operator, **take(arguments))  # the summary lists its doubts
    report.input_summary(operator)
    return operator


def _server(url: str) -> str | None:
    """What a URL's storage options belong to: a web server, or else a protocol."""
    found = re.search(r"https?://[^/?]*|\w+://(?!.*://)", url.removeprefix("file://"))
    return found[0] if found else None


def load(path: str, kind: str, words: Sequence[str], arguments: Arguments) -> Any:
    """Load a result. The storage options go to whichever of it and the data is a URL."""
    storage = arguments["storage_options"]
    server, other = _server(path), _server(words[0] if words else "")
    if server and not other:
        arguments["storage_options"] = None
    # Keys that are meant for the data's server are sent to no other.
    shared = storage if server and other in (None, server) else None
    result = streamsor.load(path, memory=arguments["memory"], storage_options=shared)
    if result.kind != kind:
        from streamsor.results.robust import is_background

        method = "background" if is_background(result) else result.kind
        others = " or `background`" * (kind == "rpca")
        raise streamsor.InputError(
            f"{path} is a result of {method}; this command needs one of `streamsor {kind}`{others}"
        )
    return result
