"""The subcommands. They import the library only when they run, so that --help is quick."""

import re
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import click

import streamsor
from streamsor.api.svd.method_names import METHOD_NAMES
from streamsor.cli import options, report

_SCHEDULES = click.Choice(["fused", "paper"])


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(streamsor.__version__, prog_name="streamsor")
def commands() -> None:
    """SVD, PCA and robust PCA of matrices and movies larger than memory.

    IN is an HDF5, Zarr, .npy, MATLAB, NetCDF, TIFF or video file, a folder of images, or a URL.
    Exit status: 0 done, 2 bad usage or input, 1 anything else.
    """


def _silence_doubts() -> None:
    """Hide the warnings about the input, for a command whose summary lists them itself."""
    warnings.simplefilter("ignore", streamsor.InputWarning)


def _open(data: str, arguments: dict[str, Any]) -> "streamsor.Operator":
    """Open the input, and say at once how it was understood, because the work may be long."""
    _silence_doubts()
    array = {name: arguments.pop(name) for name in ("dataset", "frame_axis", "storage_options")}
    operator = streamsor.open(data, **array)
    report.input_summary(operator)
    return operator


def _fit(
    call: "Callable[..., streamsor.SvdResult | streamsor.RpcaResult]",
    data: str,
    as_json: bool,
    arguments: dict[str, Any],
) -> None:
    started = time.perf_counter()
    operator = _open(data, arguments)
    given = {name: value for name, value in arguments.items() if value is not None}
    with call(operator, progress=True, **given) as result:
        seconds = time.perf_counter() - started
        report.result_summary(
            result,
            output=arguments["output"],
            seconds=seconds,
            as_json=as_json,
            said=operator.notes,
        )


def _server(url: str) -> str | None:
    """What a URL's storage options belong to: a web server, or else a protocol."""
    found = re.search(r"https?://[^/?]*|\w+://(?!.*://)", url.removeprefix("file://"))
    return found[0] if found else None


def _load(path: str, kind: str, data: str | None, arguments: dict[str, Any]) -> Any:
    """Load a result. The storage options go to whichever of it and `data` is a URL."""
    storage = arguments["storage_options"]
    server, other = _server(path), _server(data or "")
    if server and not other:
        arguments["storage_options"] = None
    # Keys that are meant for the data's server are sent to no other.
    shared = storage if server and other in (None, server) else None
    result = streamsor.load(path, memory=arguments["memory"], storage_options=shared)
    if result.kind != kind:
        raise streamsor.InputError(
            f"{path} is a result of {result.kind}; this command needs one of `streamsor {kind}`"
        )
    return result


@commands.command()
@options.source
@click.option("-k", "--rank", "k", type=int, metavar="K", help="The rank.")
@options.output
@click.option(
    "--explained",
    type=float,
    metavar="F",
    help="Or: the share to explain. With --center that is of the variance; without, of the energy "
    "(the sum of squares).",
)
@click.option("--error", type=float, metavar="E", help="Or: the relative error to reach.")
@click.option("--max-rank", type=int, metavar="R", help="Cap on the rank those two find. [100]")
@click.option("--center", is_flag=True, help="Subtract each column's mean (PCA).")
@click.option("--scale", is_flag=True, help="Centre, and scale to unit variance. One more pass.")
@click.option("--passes", type=int, metavar="N", help="Walk the data at most N times. [50]")
@click.option(
    "--tol", type=float, metavar="T", help="Accuracy of the values; 0 for all passes. [0.001]"
)
@click.option("--method", type=click.Choice(METHOD_NAMES), help="[krylov]")
@click.option("--core", type=click.Choice(["exact", "approx"]), help="The paper's M or M_approx.")
@click.option("--power-iters", type=int, metavar="Q", help="For sor, rsvd and tsr. [0]")
@click.option("--schedule", type=_SCHEDULES, help="Both products in a pass, or as printed. [fused]")
@click.option("--oversample", type=int, metavar="P", help="Columns beyond K. [10 to 17]")
@click.option("--second-sketch", type=int, metavar="W", help="Width of tsr's second sketch.")
@click.option(
    "--cache/--no-cache",
    default=None,
    help="Read IN once, and keep a copy. [if it is compressed or remote]",
)
@options.fitting
def svd(data: str, as_json: bool, **arguments: Any) -> None:
    """Leading singular values and vectors, or PCA."""
    if all(arguments[name] is None for name in ("k", "explained", "error")):
        raise click.UsageError("Give the rank with -k, or a target with --explained or --error.")
    _fit(streamsor.svd, data, as_json, arguments)


@commands.command()
@options.source
@options.output
@options.foreground
@click.option("--max-rank", type=int, metavar="R", help="Cap on the background's rank.")
@click.option("--rank-rule", type=click.Choice(["auto", "paper", "none"]), help="[auto]")
@click.option("--tol", type=float, metavar="T", help="Residual. [1e-7 in float64, else 1e-5]")
@click.option("--max-iter", type=int, metavar="N", help="Iteration limit. [200]")
@click.option("--schedule", type=_SCHEDULES, help="One sweep an iteration, or five. [fused]")
@click.option("--lambda", "--lam", "lam", type=float, help="Weight of S. [1/sqrt(max(m, n))]")
@click.option("--mu", type=float, help="First penalty. [1.25/|X|_2]")
@click.option("--rho", type=float, help="Growth of the penalty. [1.5]")
@options.fitting
def rpca(data: str, as_json: bool, **arguments: Any) -> None:
    """Split into a low-rank background and a sparse foreground."""
    _fit(streamsor.rpca, data, as_json, arguments)


@commands.command()
@options.source
@click.option("-k", "--rank", "k", type=int, default=20, metavar="K", help="Rank to plan for. [20]")
@options.array
@options.budget
@options.dtype
@options.as_json
def info(data: str, as_json: bool, memory: str | None, workers: int | None, **array: Any) -> None:
    """Show a file's arrays, their layout, and the plan for an svd."""
    from streamsor.api.info import describe

    report.file_summary(describe(data, memory=memory, workers=workers, **array), as_json)


@commands.command()
@options.source
@click.argument("output", metavar="OUT")
@click.option("--frames", metavar="A:B[:S]", callback=options.frame_range, help="From A, before B.")
@click.option("--grey", "--gray", "grey", is_flag=True, help="Turn colour into luma.")
@click.option("--bin", type=int, default=1, metavar="N", help="Average squares of N x N pixels.")
@options.overwrite
@options.reading
def convert(data: str, output: str, **arguments: Any) -> None:
    """Write any input as a well-chunked .h5 or .zarr stack."""
    with warnings.catch_warnings():  # no summary follows, so a later doubt is shown as a warning
        operator = _open(data, arguments)
    converted = streamsor.convert(operator, output, progress=True, **arguments)
    report.wrote(output, (converted.shape[0], *converted.frame_shape), converted.dtype)


@commands.command()
@options.result
@options.source
@options.output
@options.reading
def transform(result: str, data: str, **arguments: Any) -> None:
    """Project new data on the components of an svd result."""
    scores = _load(result, "svd", data, arguments).transform(data, progress=True, **arguments)
    report.wrote(arguments["output"], scores.shape, scores.dtype)


@commands.command()
@options.result
@click.argument("data", metavar="[IN]", required=False)
@options.output
@options.reading
def reconstruct(result: str, data: str | None, **arguments: Any) -> None:
    """Write the low-rank (denoised) form of what was factored, or of IN."""
    frames = _load(result, "svd", data, arguments).reconstruct(data, progress=True, **arguments)
    report.wrote(arguments["output"], frames.shape, frames.dtype)


@commands.command()
@options.result
@options.source
@options.reading
@options.as_json
def error(result: str, data: str, as_json: bool, **arguments: Any) -> None:
    """Measure the error of an svd result exactly, in one pass."""
    loaded = _load(result, "svd", data, arguments)
    report.error_summary(asdict(loaded.measure_error(data, progress=True, **arguments)), as_json)


@commands.command()
@options.result
@options.source
@options.output
@options.foreground
@options.reading
@options.as_json
def split(result: str, data: str, as_json: bool, **arguments: Any) -> None:
    """Split new frames against the background of an rpca result."""
    started = time.perf_counter()
    _silence_doubts()
    with _load(result, "rpca", data, arguments).split(data, progress=True, **arguments) as new:
        seconds = time.perf_counter() - started
        report.result_summary(new, output=arguments["output"], seconds=seconds, as_json=as_json)


@commands.command()
@options.result
@click.option("-o", "--output", required=True, metavar="PNG", help="A .png, .pdf or .svg path.")
@click.option("--frame", type=int, metavar="I", help="The frame to show, for rpca. [three]")
@options.overwrite
@options.storage
def plot(result: str, output: str, frame: int | None, overwrite: bool, **storage: Any) -> None:
    """Draw a result: spectrum and modes, or background and foreground."""
    streamsor.load(result, **storage).plot(output, frame=frame, overwrite=overwrite)
    report.say(f"wrote {output}")


@commands.command()
@click.option("-o", "--output", default="streamsor-demo", metavar="DIR", help="[streamsor-demo]")
def demo(output: str) -> None:
    """Factor and split a generated movie, under a small memory budget."""
    from streamsor.cli.demo import run

    run(output)
