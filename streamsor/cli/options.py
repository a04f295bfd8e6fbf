"""Options that several commands share. Their names are those of the Python arguments."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def _group(*decorators: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _parts(context: click.Context, option: click.Parameter, value: str | None) -> list[str] | None:
    if value is None:
        return None
    return [name for part in value.split(",") if (name := part.strip())]


def frame_range(context: click.Context, option: click.Parameter, value: str | None) -> slice | None:
    if value is None:
        return None
    try:
        bounds = [int(part) if part else None for part in value.split(":")]
    except ValueError:
        bounds = []
    if len(bounds) not in (2, 3):
        raise click.BadParameter("write it as START:STOP or START:STOP:STEP, such as 0:500")
    return slice(*bounds)


def _json_object(
    context: click.Context, option: click.Parameter, value: str | None
) -> dict[str, Any] | None:
    if value is None:
        return None
    # The text may hold a key, so neither it nor the parser's error is shown.
    with suppress(ValueError):
        if isinstance(parsed := json.loads(value), dict):
            return parsed
    raise click.BadParameter("""write it as a JSON object, such as '{"anon": true}'""")


source = click.argument("data", metavar="IN")
result = click.argument("result", metavar="RESULT")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
dtype = click.option("--dtype", metavar="D", help="Working precision: float32 or float64.")
scratch = click.option("--scratch", metavar="DIR", help="Folder for what exceeds the budget.")
storage = click.option(
    "--storage-options",
    metavar="JSON",
    callback=_json_object,
    help="For a URL: keys, an endpoint or headers.",
)

output = _group(
    click.option("-o", "--output", required=True, metavar="OUT", help="A .h5 or .zarr path."),
    overwrite,
)
array = _group(
    click.option("--dataset", metavar="NAME", help="The array inside IN."),
    click.option("--frame-axis", type=int, metavar="I", help="The axis that numbers the frames."),
    storage,
)
budget = _group(
    click.option("--memory", metavar="SIZE", help="Budget, such as 1GB. [half of what is free]"),
    click.option("--workers", type=int, metavar="N", help="Threads. [one for each core]"),
)
reading = _group(array, budget, scratch)
fitting = _group(
    reading,
    dtype,
    click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--checkpoint", metavar="DIR", help="Keep progress here, and resume from it."),
    click.option("--seed", type=int, default=0, metavar="S", help="Random seed. [0]"),
    as_json,
)
foreground = _group(
    click.option("--threshold", type=float, metavar="T", help="The mask is |sparse| > T. [found]"),
    click.option(
        "--parts",
        metavar="LIST",
        callback=_parts,
        help="What to write beside the factors: any of low_rank,sparse,mask; or 'factors'. [all]",
    ),
)
