"""The commands that start from a saved result."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import click

import streamsor
from streamsor.cli import inputs, options, report


def _loaded(
    path: str, kind: str, data: Sequence[str], arguments: dict[str, Any]
) -> tuple[Any, Any]:
    """The result, and the data that are to go with it."""
    result = inputs.load(path, kind, data, arguments)
    return result, inputs.open_data(data, arguments, result)


@click.command(epilog=options.examples("transform factors.h5 stack.tif -o scores.csv"))
@options.result
@options.source
@options.output
@options.reading
def transform(result: str, data: Sequence[str], **arguments: Any) -> None:
    """Project new data on the components of an svd or a pca."""
    loaded, operator = _loaded(result, "svd", data, arguments)
    scores = loaded.transform(operator, progress=True, **arguments)
    report.wrote(arguments["output"], scores.shape, scores.dtype)


@click.command(epilog=options.examples("reconstruct factors.h5 -o denoised.tif"))
@options.result
@click.argument("data", metavar="[IN...]", nargs=-1)
@options.output
@options.reading
def reconstruct(result: str, data: Sequence[str], **arguments: Any) -> None:
    """Write the low-rank (denoised) form of what was factored, or of IN."""
    if data:
        loaded, operator = _loaded(result, "svd", data, arguments)
    elif arguments.pop("per_file") or inputs.take(arguments) != inputs.NO_STEPS:
        raise click.UsageError("--per-file, and steps such as --frames or --bin, need an IN.")
    else:
        loaded, operator = inputs.load(result, "svd", data, arguments), None
    frames = loaded.reconstruct(operator, progress=True, **arguments)
    report.wrote(arguments["output"], frames.shape, frames.dtype)


@click.command(epilog=options.examples("fill cloudy-eofs.nc cloudy.nc -o filled.nc"))
@options.result
@options.source
@options.output
@options.reading
def fill(result: str, data: Sequence[str], **arguments: Any) -> None:
    """Write IN with its gaps filled from an svd or a pca."""
    loaded, operator = _loaded(result, "svd", data, arguments)
    frames = loaded.fill(operator, progress=True, **arguments)
    report.wrote(arguments["output"], frames.shape, frames.dtype)


@click.command(epilog=options.examples("error factors.h5 run.h5"))
@options.result
@options.source
@options.reading
@options.as_json
def error(result: str, data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Measure the error of an svd or a pca exactly, in one pass."""
    loaded, operator = _loaded(result, "svd", data, arguments)
    report.error_summary(
        asdict(loaded.measure_error(operator, progress=True, **arguments)), as_json
    )


@click.command(epilog=options.examples("split split.h5 run.h5 -o mask.tif"))
@options.result
@options.source
@options.output
@options.foreground
@options.reading
@options.as_json
def split(result: str, data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Split new frames against a result of background or rpca."""
    started = time.perf_counter()
    loaded, operator = _loaded(result, "rpca", data, arguments)
    for doubt in ("unwritten chunk", "background does not fit", "these frames,", "are so few for"):
        warnings.filterwarnings("ignore", f".* {doubt}")  # the summary lists these itself
    with loaded.split(operator, progress=True, **arguments) as new:
        seconds = time.perf_counter() - started
        report.result_summary(
            new,
            output=arguments["output"],
            seconds=seconds,
            as_json=as_json,
            said=operator.notes,
            fitted=False,
        )


@click.command(
    epilog=options.examples(
        "export factors.h5 --parts components -o components.csv",
        "export split.h5 --parts low_rank -o background.mkv",
    )
)
@options.result
@options.output
@options.any_parts
@options.memory
@options.storage
def export(result: str, output: str, parts: list[str] | None, overwrite: bool, **how: Any) -> None:
    """Write a result, or one part of it, in another format."""
    from streamsor.api.follow_up import save

    save(streamsor.load(result, **how), output, overwrite=overwrite, parts=parts, progress=True)
    report.say(f"wrote {output}")


@click.command(epilog=options.examples("plot factors.h5 -o factors.png"))
@options.result
@click.option("-o", "--output", required=True, metavar="PNG", help="A .png, .pdf or .svg path.")
@click.option("--frame", type=int, metavar="I", help="The frame to show, of a split. [three]")
@options.overwrite
@options.storage
def plot(result: str, output: str, frame: int | None, overwrite: bool, **storage: Any) -> None:
    """Draw a result: modes and their scores, or background and foreground."""
    streamsor.load(result, **storage).plot(output, frame=frame, overwrite=overwrite)
    report.say(f"wrote {output}")
