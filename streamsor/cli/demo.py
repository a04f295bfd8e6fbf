"""`streamsor demo`: the whole product on a generated movie."""

import os
import time
from importlib.util import find_spec

import numpy as np

import streamsor
from streamsor.cli.report import say
from streamsor.common.errors import missing_extra
from streamsor.common.text import count, format_shape, format_size
from streamsor.matrices import Scene

_BUDGET = "64MB"
_MARK = ".streamsor-demo"


def run(folder: str) -> None:
    mark = os.path.join(folder, _MARK)
    taken = os.path.exists(folder) and (not os.path.isdir(folder) or os.listdir(folder))
    if taken and not os.path.exists(mark):
        raise streamsor.InputError(f"{folder} holds other files; choose another folder with -o")
    os.makedirs(folder, exist_ok=True)
    open(mark, "w").close()
    _split(folder)
    _factor(folder)
    say("On your own file:", out=True)
    say("  streamsor background your_film.mp4 -o mask.mp4", out=True)
    say("  streamsor svd your_movie.h5 -k 20 -o factors.h5", out=True)
    say("For a low-rank and a sparse part of a matrix that is no film:", out=True)
    say("  streamsor rpca your_matrix.h5 -o split.h5", out=True)


def _write(scene: Scene, folder: str, name: str) -> str:
    streamsor.convert(scene, path := os.path.join(folder, name), overwrite=True, progress=True)
    size = format_size(os.path.getsize(path))
    say(f"Wrote {path}: {format_shape(scene.shape)} uint8, {size}.", out=True)
    return path


def _factor(folder: str) -> None:
    movie = _write(Scene(6000, 120, 160), folder, "movie.h5")
    started, output = time.perf_counter(), os.path.join(folder, "factors.h5")
    with streamsor.svd(
        movie, 10, memory=_BUDGET, output=output, overwrite=True, progress=True
    ) as r:
        say(
            f"svd with a budget of {_BUDGET}: rank {r.rank} in {count(r.passes, 'pass')} and "
            f"{time.perf_counter() - started:.1f} s, relative error {r.relative_error:.4f}.",
            out=True,
        )
        _draw(r, os.path.join(folder, "factors.png"))


def _split(folder: str) -> None:
    scene = Scene(300, 120, 160, seed=1)
    movie = _write(scene, folder, "scene.h5")
    started, output = time.perf_counter(), os.path.join(folder, "split.h5")
    with streamsor.background(movie, output=output, overwrite=True, progress=True) as split:
        seconds = time.perf_counter() - started
        found, truth = np.asarray(split.mask), scene.truth()
        score = 2 * (found & truth).sum() / (found.sum() + truth.sum())
        say(
            f"background: rank {split.rank} in {count(split.passes, 'pass')} and "
            f"{seconds:.1f} s. The mask's F-measure against the known truth is {score:.3f}.",
            out=True,
        )
        _draw(split, os.path.join(folder, "split.png"))


def _draw(result: streamsor.SvdResult | streamsor.RpcaResult, path: str) -> None:
    if find_spec("matplotlib") is None:
        say(str(missing_extra("plot", "The picture")), out=True)
    else:
        result.plot(path, overwrite=True)
        say(f"Picture: {path}", out=True)
    say(out=True)
