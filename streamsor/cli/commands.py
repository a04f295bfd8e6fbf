"""The subcommands. They import the library only when they run, so that --help is quick."""

import os
from collections.abc import Sequence
from typing import Any

import click

import streamsor
from streamsor.cli import fits, follow_ups, inputs, options, report


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=options.examples("pca stack.tif -k 10 -o pca.h5", "plot pca.h5 -o pca.png"),
    commands=[
        *(fits.svd, fits.pca, fits.background, fits.rpca),
        *(follow_ups.transform, follow_ups.reconstruct, follow_ups.error, follow_ups.split),
        *(follow_ups.fill, follow_ups.export, follow_ups.plot),
    ],
)
@click.version_option(streamsor.__version__, prog_name="streamsor")
def commands() -> None:
    """SVD, PCA, robust PCA and background subtraction, for data larger than memory.

    IN is an HDF5, Zarr, NumPy, SciPy, MATLAB, NetCDF, AnnData, 10x, Parquet, safetensors, TIFF or
    video file, or a URL. Several files, a glob or a folder make one matrix.
    Exit status: 0 done, 2 bad usage or input, 1 anything else.
    """


@commands.command(epilog=options.examples("info run.h5 --memory 1GB"))
@options.source
@click.option("-k", "--rank", "k", type=int, default=20, metavar="K", help="Rank to plan for. [20]")
@options.array
@options.budget
@options.dtype
@options.as_json
def info(data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Show a file's arrays, their layout, and the plan for an svd."""
    from streamsor.api.info import describe

    steps = inputs.take(arguments)
    report.file_summary(describe(inputs.paths(data), steps=steps, **arguments), as_json)


@commands.command(epilog=options.examples("convert clip.mp4 clip.h5 --frames 0:30 --grey --bin 2"))
@click.argument("data", metavar="IN...", nargs=-1)
@click.argument("last", metavar="OUT", required=False)
@click.option("-o", "--output", metavar="OUT", help="The same as OUT: .h5, .zarr, .nc, .tif, ...")
@options.overwrite
@options.reading
def convert(data: Sequence[str], last: str | None, output: str | None, **arguments: Any) -> None:
    """Write any input as one well-chunked stack."""
    words = [*data, *filter(None, (last, output))]
    if len(words) < 2:
        raise click.UsageError("Give an input and an output.")
    if output is None and len(words) > 2 and os.path.lexists(words[-1]):
        raise streamsor.InputError(
            f"{words[-1]} exists, and may be the last of the inputs. Name the output with -o."
        )
    *data, output = words
    # `convert` applies these two itself, since it keeps the input's type.
    averaging = inputs.take(arguments, ("grey", "bin"))
    operator = inputs.open_data(data, arguments)
    converted = streamsor.convert(operator, output, progress=True, **averaging, **arguments)
    report.wrote(output, (converted.shape[0], *converted.frame_shape), converted.dtype)


@commands.command(epilog=options.examples("demo -o streamsor-demo"))
@click.option("-o", "--output", default="streamsor-demo", metavar="DIR", help="[streamsor-demo]")
def demo(output: str) -> None:
    """Split and factor generated movies, under a small memory budget."""
    from streamsor.cli.demo import run

    run(output)
