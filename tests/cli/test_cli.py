"""The command line."""

import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import writers
from helpers import COMMAND, distance, lapack, run, write_h5
from PIL import Image

import streamsor
from streamsor.matrices import Scene

STACK = Scene(60, 24, 32)[:]


@pytest.fixture
def movie(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_h5(tmp_path / "vidéo d'été.h5", STACK, chunks=(1, 24, 32), compression="gzip")


def test_svd_prints_one_json_object_and_a_summary(movie):
    done = run("svd", movie, "-k", 3, "-o", "résultat 1.h5", "--json")
    report, saved = json.loads(done.stdout), streamsor.load("résultat 1.h5")
    np.testing.assert_allclose(report["s"], lapack(STACK)[:3], rtol=1e-3)
    for name in ("passes", "bytes_read", "relative_error", "converged"):
        assert report[name] == getattr(saved, name)
    assert "array 'data': 60 x 24 x 32 uint8, frame axis 0, matrix 60 x 768" in done.stderr
    assert "\r" not in done.stderr and "\x1b" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "passes"),
    [
        ("--passes 1", 1),
        ("--method sor --schedule paper --power-iters 1", 5),
        ("--power-iters 2", 3),
        ("--method tsr --second-sketch 40", 1),
        ("--method sor --core approx --scale --dtype float64 --seed 3", 2),
    ],
)
def test_flags_reach_the_algorithm(cli, movie, flags, passes):
    assert (
        json.loads(cli("svd", movie, "-k", 3, "-o", "a.zarr", "--json", *flags.split()).stdout)[
            "passes"
        ]
        == passes
    )


def test_pca_transform_reconstruct_and_error(cli, movie):
    assert (
        "variance explained"
        in cli("svd", movie, "--explained", 0.8, "--center", "-o", "pca.h5").stderr
    )
    pca = streamsor.load("pca.h5")
    cli("transform", "pca.h5", movie, "-o", "scores.h5")
    cli("reconstruct", "pca.h5", "-o", "clean.h5")
    cli("reconstruct", "pca.h5", movie, "-o", "again.h5")
    scores, clean, again = (
        h5py.File(f"{name}.h5")["data"][:] for name in ("scores", "clean", "again")
    )
    assert distance(scores, pca.U * pca.s) < 1e-3 and distance(again, clean) < 1e-3
    measured = json.loads(cli("error", "pca.h5", movie, "--json").stdout)
    assert measured["frobenius"] == pytest.approx(np.linalg.norm(clean - STACK), rel=1e-4)
    assert (
        "needs one of `streamsor rpca`"
        in cli("split", "pca.h5", movie, "-o", "x.h5", status=2).stderr
    )
    assert (
        "is the input" in cli("reconstruct", "pca.h5", "-o", movie, "--overwrite", status=2).stderr
    )


def test_rpca_and_split(cli, movie):
    done = cli(
        "rpca", movie, "-o", "a.h5", "--parts", "mask, low_rank", "--threshold", 30, "--json"
    )
    report = json.loads(done.stdout)
    assert report["passes"] == 1 and report["converged"] and report["threshold"] == 30
    assert "1 pass" in done.stderr and f"{report['sweeps']} sweeps" in done.stderr
    cli("split", "a.h5", movie, "-o", "b.h5")
    with h5py.File("a.h5") as fit, h5py.File("b.h5") as new:
        assert "sparse" not in fit and (fit["mask"][:] == new["mask"][:]).mean() > 0.999
    done = cli("rpca", movie, "-o", "c.h5", "--max-iter", 2, "--json")
    assert "did not converge" in done.stderr and json.loads(done.stdout)["converged"] is False


def test_info(cli, movie):
    text = cli("info", movie, "--memory", "5MB").stdout
    assert "chunks of 1 x 24 x 32, gzip" in text and "budget of 5MB" in text
    assert json.loads(cli("info", movie, "--json", "--workers", 1).stdout)["plan"]["workers"] == 1
    write_h5(movie, np.eye(3), "other")
    assert "other  3 x 3 float64" in cli("info", movie).stdout


def test_convert(cli, movie):
    cli("convert", movie, "a.zarr", "--frames", "10:-10:2", "--bin", 2)
    converted = streamsor.open("a.zarr")
    assert (converted.shape[0], converted.frame_shape) == (20, (12, 16))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("svd nothing.h5 -k 2 -o a.h5", "nothing.h5 does not exist"),
        ("svd . -k 2 -o a.h5", "lies inside the input"),
        ("svd IN -o a.h5", "-k"),
        ("svd IN -k two -o a.h5", "not a valid integer"),
        ("svd IN -k 61 -o a.h5", "lower k"),
        ("svd IN -k 2 -o a.png", "must end in .h5"),
        ("svd IN -k 2 -o no/a.h5", "does not exist; create it"),
        ("svd IN -k 2 -o IN --overwrite", "is the input"),
        ("svd IN -k 2 -o a.h5 --memory 1KB", "needs at least"),
        ("svd IN -k 2 -o a.h5 --dataset nope", "no array 'nope'"),
        ("svd IN -k 2 -o a.h5 --frame-axis 3", "has 3 axes"),
        ("svd IN -k 2 -o a.h5 --dtype banana", "dtype must be"),
        ("svd IN -k 2 -o a.h5 --seed -1", "seed must be"),
        ("svd IN -k 2 -o a.h5 --scheduler nonsense://", "cannot reach"),
        ("rpca IN -o a.h5 --parts background", "one of low_rank"),
        ("rpca IN -o a.h5 --rho 0.5", "rho must be"),
        ("rpca IN -o a.h5 --max-rank 0", "max_rank must be"),
        ("convert IN a.h5 --frames 5", "START:STOP"),
        ("convert IN a.h5 --frames 90:", "none of the 60"),
        ("convert IN a.h5 --bin 99", "no 99 x 99"),
        ("plot IN -o a.png", "not a result"),
        ("factor IN", "No such command"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(cli, movie, arguments, message):
    done = cli(*(movie if word == "IN" else word for word in arguments.split()), status=2)
    assert message in done.stderr and not done.stdout
    assert os.listdir() == [movie.name]


def test_names_from_a_file_stay_text(cli, movie):
    name = "\x1b]0;title\x07[red]$\\undefined{$\nstreamsor: done"
    write_h5(movie, STACK, name)
    outputs = [cli("info", movie), cli("svd", movie, "-k", 2, "-o", "a.h5", status=2)]
    outputs.append(cli("svd", movie, "-k", 2, "-o", "a.h5", "--dataset", name))
    for text in (done.stdout + done.stderr for done in outputs):
        assert (
            "\\x1b]0;title\\x07[red]$\\undefined{$\\nstreamsor: done" in text and "\x1b" not in text
        )
    cli("plot", "a.h5", "-o", "a.png")
    assert streamsor.load("a.h5").dataset == name and Image.open("a.png").width > 500


@pytest.mark.parametrize("job", ["svd", "rpca"])
@pytest.mark.parametrize("kind", ["grey", "colour", "volume", "matrix", "land", "zeros"])
def test_pictures(cli, movie, job, kind):
    values = {
        "grey": STACK,
        "colour": np.stack([STACK] * 3, -1),
        "volume": np.stack([STACK] * 2, 1),
        "matrix": STACK[:, 0],
        "land": np.where(STACK[0] > 150, np.nan, STACK),
        "zeros": 0 * STACK,
    }[kind]
    getattr(streamsor, job)(values, 2, output="a.h5")
    cli("plot", "a.h5", "-o", "a.png")
    assert np.asarray(Image.open("a.png").convert("L")).std() > 10


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("job", "shown"),
    [
        ("svd -k 3", ["pass 1", "B/s"]),
        ("rpca", ["iteration 3, rank", "residual"]),
    ],
)
def test_progress_on_a_terminal(movie, job, shown):
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    with subprocess.Popen(
        [*COMMAND, *job.split(), movie, "-o", "a.h5"], stderr=terminal
    ) as process:
        os.close(terminal)
        text = b""
        try:
            while more := os.read(screen, 4096):
                text += more
        except OSError:
            os.close(screen)
    assert process.returncode == 0 and all(word in text.decode() for word in shown)


def test_help_imports_no_array_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "rpca" in done.stdout and "numpy" not in done.stderr


def test_plug_in_filters_load_themselves_or_ask_for_their_extra(movie):
    writers.EVERY_FORMAT["hdf5 bitshuffle"]("packed.h5", STACK)
    run("svd", "packed.h5", "-k", 1, "-o", "a.h5")
    script = "import sys; sys.modules['hdf5plugin'] = None; import streamsor.__main__"
    clean = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    done = subprocess.run(
        [sys.executable, "-c", script, "info", "packed.h5"],
        capture_output=True,
        text=True,
        env=clean,
    )
    assert done.returncode == 2 and 'pip install "streamsor[filters]"' in done.stderr


def test_demo(cli, movie):
    text = cli("demo").stdout
    assert float(text.split("truth is ")[1][:5]) > 0.95 and "streamsor svd your_movie.h5" in text
    assert os.path.getsize("streamsor-demo/movie.h5") > 64e6 and os.path.exists(
        "streamsor-demo/split.png"
    )
    assert "holds other files" in cli("demo", "-o", ".", status=2).stderr
