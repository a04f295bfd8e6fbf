"""The commands that factor data: `svd`, `pca`, `background` and `rpca`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import click

import streamsor
from streamsor.api.svd.method_names import METHOD_NAMES
from streamsor.cli import inputs, options, report

_SCHEDULES = click.Choice(["fused", "paper"])
_missing = click.option(
    "--missing", type=click.Choice(["fit"]), help="Fit around scattered missing values. [refuse]"
)
_svd_options = options.group(
    click.option("--error", type=float, metavar="E", help="Or: the relative error to reach."),
    click.option("--max-rank", type=int, metavar="R", help="Cap on a rank that is found. [100]"),
    click.option(
        "--scale", is_flag=True, help="Centre, and scale to unit variance. One more pass."
    ),
    click.option(
        "--weights",
        metavar="coslat|FILE[:NAME]",
        help="Multiply each column: by the root of cos(latitude), or by an array.",
    ),
    _missing,
    options.svd_parts,
    click.option("--passes", type=int, metavar="N", help="Walk the data at most N times. [50]"),
    click.option(
        "--tol", type=float, metavar="T", help="Accuracy of the values; 0 for all passes. [0.001]"
    ),
    click.option("--method", type=click.Choice(METHOD_NAMES), help="[krylov]"),
    click.option(
        "--core", type=click.Choice(["exact", "approx"]), help="The paper's M or M_approx."
    ),
    click.option("--power-iters", type=int, metavar="Q", help="For sor, rsvd and tsr. [0]"),
    click.option(
        "--schedule", type=_SCHEDULES, help="Both products in a pass, or as printed. [fused]"
    ),
    click.option("--oversample", type=int, metavar="P", help="Columns beyond K. [10 to 17]"),
    click.option("--second-sketch", type=int, metavar="W", help="Width of tsr's second sketch."),
    click.option(
        "--cache/--no-cache",
        default=None,
        help="Read IN once, and keep a copy. [if it is compressed or remote]",
    ),
    options.fitting,
)
_rank = click.option(
    "-k", "--rank", "k", type=int, metavar="K", help="The rank. [found, with --missing fit]"
)


def _fit(
    call: "Callable[..., streamsor.SvdResult | streamsor.RpcaResult]",
    data: Sequence[str],
    as_json: bool,
    arguments: dict[str, Any],
) -> None:
    started = time.perf_counter()
    inputs.silence_doubts()
    operator = inputs.open_data(data, arguments)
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
    if result.kind == "rpca" and arguments["parts"] is None:
        report.size_hint(arguments["output"])


def _factor(data: Sequence[str], as_json: bool, arguments: dict[str, Any]) -> None:
    if all(arguments[name] is None for name in ("k", "explained", "error", "missing")):
        raise click.UsageError("Give the rank with -k, or a target with --explained or --error.")
    _fit(streamsor.svd, data, as_json, arguments)


@click.command(epilog=options.examples("svd run.h5 -k 20 -o factors.h5"))
@options.source
@_rank
@options.output
@click.option(
    "--explained",
    type=float,
    metavar="F",
    help="Or: the share to explain. With --center that is of the variance; without, of the energy "
    "(the sum of squares).",
)
@click.option("--center", is_flag=True, help="Subtract each column's mean, as `pca` does.")
@_svd_options
def svd(data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Leading singular values and vectors."""
    _factor(data, as_json, arguments)


@click.command(
    epilog=options.examples(
        "pca 'sst_*.nc' -k 10 --weights coslat -o eofs.nc",
        "pca cells.h5ad --normalize 1e4 --log1p --top-variable 2000 -k 50 -o cells-pca.h5ad",
        "pca cloudy.nc --missing fit -o cloudy-eofs.nc",
        "pca stack.tif --bin 2 --explained 0.9 -o modes.tif",
    )
)
@options.source
@_rank
@options.output
@click.option("--explained", type=float, metavar="F", help="Or: the share of variance to explain.")
@_svd_options
def pca(data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Principal components, or EOFs: the SVD about the mean."""
    _factor(data, as_json, arguments | {"center": True})


@click.command(
    epilog=options.examples(
        "background clip.mp4 -o mask.mp4",
        "background clip.mp4 --parts panels -o watch.mp4",
        "background stack.tif --no-clean --parts mask -o fit.h5",
    )
)
@options.source
@options.output
@options.foreground
@click.option("-k", "--rank", type=int, metavar="K", help="The background's rank. [found]")
@click.option("--noise", type=float, metavar="S", help="The noise's standard deviation. [found]")
@click.option(
    "--clean/--no-clean",
    default=None,
    help="Take speckle and shadows out of the mask, and fill its holes. [for pictures]",
)
@click.option(
    "--linger",
    type=int,
    metavar="N",
    help="What keeps still for more frames becomes background. [1500]",
)
@click.option(
    "--cache/--no-cache",
    default=None,
    help="Read IN once, and keep a copy. [if it is remote, or compressed and fits in memory]",
)
@options.fitting
def background(data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """A film's background and the mask of what moves, in two passes."""
    _fit(streamsor.background, data, as_json, arguments)


@click.command(
    epilog=options.examples(
        "rpca matrix.npy --parts sparse -o s.npy", "rpca stack.tif --parts sparse,mask -o split.h5"
    )
)
@options.source
@options.output
@options.foreground
@_missing
@click.option("--max-rank", type=int, metavar="R", help="Cap on the background's rank.")
@click.option("--rank-rule", type=click.Choice(["auto", "paper", "none"]), help="[auto]")
@click.option("--tol", type=float, metavar="T", help="Residual. [1e-7 in float64, else 1e-5]")
@click.option("--max-iter", type=int, metavar="N", help="Iteration limit. [200]")
@click.option("--schedule", type=_SCHEDULES, help="One sweep an iteration, or five. [fused]")
@click.option("--lambda", "--lam", "lam", type=float, help="Weight of S. [1/sqrt(max(m, n))]")
@click.option("--mu", type=float, help="First penalty. [1.25/|X|_2]")
@click.option("--rho", type=float, help="Growth of the penalty. [1.5]")
@options.fitting
def rpca(data: Sequence[str], as_json: bool, **arguments: Any) -> None:
    """Robust PCA: the convex split into a low-rank and a sparse part."""
    _fit(streamsor.rpca, data, as_json, arguments)
