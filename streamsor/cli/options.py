"""Options that several commands share. Their names are those of the Python arguments."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def group(*decorators: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def examples(*lines: str) -> str:
    """The end of a help page. Its first line keeps click from filling the others."""
    return "\n".join(
        ["\b", "Examples:" if lines[1:] else "Example:", *(f"  streamsor {line}" for line in lines)]
    )


def _frame_axis(context: click.Context, option: click.Parameter, value: str | None) -> Any:
    if value is None:
        return None
    axes: list[int | str] = []
    for word in value.split(","):
        try:
            axes.append(int(word))
        except ValueError:
            axes.append(word.strip())
    if "" in axes:
        raise click.BadParameter("give a number or a name, or several with commas, such as 0,1")
    return tuple(axes) if axes[1:] else axes[0]


def _parts(context: click.Context, option: click.Parameter, value: str | None) -> list[str] | None:
    if value is None:
        return None
    return [name for part in value.split(",") if (name := part.strip())]


def _frame_range(
    context: click.Context, option: click.Parameter, value: str | None
) -> slice | None:
    if value is None:
        return None
    try:
        bounds = [int(part) if part else None for part in value.split(":")]
    except ValueError:
        bounds = []
    if len(bounds) not in (2, 3):
        raise click.BadParameter("write it as START:STOP or START:STOP:STEP, such as 0:500")
    return slice(*bounds)


def _parts_option(help: str) -> Decorator:
    return click.option("--parts", metavar="LIST", callback=_parts, help=help)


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


source = click.argument("data", metavar="IN...", nargs=-1, required=True)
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

output = group(
    click.option(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A .h5, .zarr or .nc path, or .h5ad for a PCA; or for one part .tif, .mp4, .mkv, .csv "
        "or .npy.",
    ),
    overwrite,
)
array = group(
    click.option("--dataset", metavar="NAME", help="The array inside IN."),
    click.option(
        "--frame-axis",
        metavar="NAME|I[,J]",
        callback=_frame_axis,
        help="The axis that numbers the frames, or several. [time, or else 0]",
    ),
    click.option("--per-file", is_flag=True, help="Take each file as one frame."),
    click.option("--frames", metavar="A:B[:S]", callback=_frame_range, help="From A, before B."),
    click.option(
        "--columns",
        metavar="MASK",
        help="Keep where a mask is not zero: FILE, FILE:NAME, or a NAME in the input, such as "
        "var/highly_variable.",
    ),
    click.option("--grey", "--gray", "grey", is_flag=True, help="Turn colour into luma."),
    click.option(
        "--bin", type=int, default=1, metavar="N", help="Average squares of N x N pixels."
    ),
    click.option("--normalize", type=float, metavar="TOTAL", help="Bring each row to this sum."),
    click.option("--log1p", is_flag=True, help="Take log(1 + x)."),
    click.option(
        "--top-variable", type=int, metavar="N", help="Keep the N most variable columns (genes)."
    ),
    storage,
)
memory = click.option(
    "--memory", metavar="SIZE", help="Budget, such as 1GB. [half of what is free]"
)
budget = group(
    memory,
    click.option("--workers", type=int, metavar="N", help="Threads. [one for each core]"),
)
reading = group(array, budget, scratch)
fitting = group(
    reading,
    dtype,
    click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--checkpoint", metavar="DIR", help="Keep progress here, and resume from it."),
    click.option("--seed", type=int, default=0, metavar="S", help="Random seed. [0]"),
    as_json,
)
foreground = group(
    click.option(
        "--threshold", type=float, metavar="T", help="Foreground is where |sparse| > T. [found]"
    ),
    _parts_option(
        "What to write beside the factors: any of low_rank,sparse,mask; or 'factors'. [all; in a "
        "format for one part, mask] Or 'panels': frame, background and foreground side by side."
    ),
)
svd_parts = _parts_option(
    "Write just this: scores, components, singular_values, mean or low_rank. [in .csv and .npy "
    "scores, in .tif components, in a video low_rank]"
)
any_parts = _parts_option(
    "Of an svd: scores, components, singular_values, mean or low_rank. Of a split: low_rank, "
    "sparse, mask or panels. [as those commands choose]"
)
