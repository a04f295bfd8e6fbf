"""The examples in the manual and in the docstrings run, and the reference matches the code."""

import doctest
import inspect
import re
import shlex
from importlib import import_module
from pathlib import Path

import click
import netCDF4
import numpy as np
import pytest
import recipe_files
import scipy.io
import tifffile
import writers
import zarr
from helpers import ROOT, write_h5

import streamsor
from streamsor import estimators, matrices, theory
from streamsor.cli.commands import commands

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
START, REFERENCE = ROOT / "docs/start.md", ROOT / "docs/reference.md"
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def sections(page):
    """The text under each heading."""
    parts = re.split(r"^##+ (.*)\n", page.read_text(), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def code_spans(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", text)]


def type_command(cli, line):
    if words := shlex.split(line, comments=True):
        assert words[0] == "streamsor"
        cli(*words[1:])


def write_a_user_s_files():
    """The inputs that the first pages and the help name."""
    recipe_files.climate()
    recipe_files.cells()
    movie = np.asarray(matrices.Scene(40, 24, 32))
    matrix = movie.reshape(len(movie), -1)
    np.save("matrix.npy", matrix)
    zarr.create_array("matrix.zarr", data=matrix)
    write_h5("run.h5", movie, name="raw/frames")
    writers.video("clip.mp4", movie, codec="mpeg4", pixels="yuv420p")
    tifffile.imwrite("stack.tif", movie)
    writers.images(Path("frames"), movie)
    scipy.io.savemat("session.mat", {"movie": np.moveaxis(movie, 0, -1)})
    clouds = np.random.default_rng(0).random(movie.shape) < 0.2
    writers.netcdf("cloudy.nc", np.where(clouds, np.nan, movie.astype("f4")), "NETCDF4")
    land = np.zeros(movie.shape, bool)
    land[:, :8] = True
    writers.netcdf("ocean.nc", np.where(land, -999, movie.astype("f4")), "NETCDF4", _FillValue=-999)
    with netCDF4.Dataset("ocean.nc", "a") as file:
        file.renameVariable("field", "sst")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.name != "recipes.md"], ids=lambda page: page.name
)
def test_a_page_s_examples(page, cli, tmp_path, monkeypatch):
    """Blocks marked `console` or `py` need an install or a cluster, and are not run.

    `tests/cli/test_recipes.py` runs the recipes.
    """
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall(sections(START)["The example movie"])
    text, names = page.read_text(), {}
    if page.name == "README.md" or page == START:
        write_a_user_s_files()
    if page == START:
        text = text.partition("## The example movie")[0]
    for language, code in examples + EXAMPLE.findall(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.splitlines():
            type_command(cli, line)


def test_the_command_for_each_kind_of_data(cli, web, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_a_user_s_files()
    streamsor.convert("stack.tif", "movie.h5")
    for line in re.findall(r"\| `(streamsor .*?)`", sections(START)["Your data"]):
        assert "://" not in line.replace("https://HOST", "")  # only our own server is asked
        type_command(cli, line.replace("https://HOST", web.url))
    assert np.isnan(streamsor.load("eofs.h5").Vt).any()
    assert streamsor.load("session-svd.h5").frame_shape == (24, 32)
    np.testing.assert_allclose(
        streamsor.load("remote-svd.h5").s, streamsor.load("stack-svd.h5").s, rtol=1e-3
    )


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "datasets/README.md"], ids=lambda page: str(page.relative_to(ROOT))
)
def test_a_page_s_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            heading = f"^#+ {anchor.replace('-', '.')}$"
            assert re.search(heading, linked.read_text(), re.I | re.M), f"{target}#{anchor}"


@pytest.mark.parametrize("name", ["open", "svd.call", "robust.call", "robust.background_call"])
def test_docstrings(name):
    outcome = doctest.testmod(import_module(f"streamsor.api.{name}"))
    assert outcome.attempted and not outcome.failed


def test_every_help_page_has_examples_that_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_a_user_s_files()
    for name in ["", *commands.commands]:
        lines = re.findall(r"^ +(streamsor .*)", cli(*name.split(), "--help").stdout, re.MULTILINE)
        assert lines and all(line.startswith(f"streamsor {name}") for line in lines)
        for line in lines if name != "demo" else ():  # which has a test of its own
            type_command(cli, line)


def listed(heading):
    """What a section of the reference lists: the code before the colon in each of its items."""
    heads = re.findall(r"^- ((?:`[^`]+`,?\s*)+):", sections(REFERENCE)[heading], re.MULTILINE)
    return {entry for head in heads for entry in code_spans(head)}


def with_signature(name, function):
    """A call as the reference writes it: with its defaults, and without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return name + re.sub(r"<class 'numpy\.(\w+)'>", r"np.\1", str(bare))


def members(owner, names=None):
    """The entries for these names, or else for all of an object's public ones."""
    names = [name for name in dir(owner) if name[0] != "_"] if names is None else names
    return {
        with_signature(name, value) if inspect.isroutine(value := getattr(owner, name)) else name
        for name in names
    }


def callables(module):
    """The entries for a module whose classes, like its functions, are called by the user."""
    return {with_signature(name, getattr(module, name)) for name in module.__all__}


def estimator_members(fitted):
    """Leaves out the constructor's parameters, and the methods that are scikit-learn's own."""
    ours = [kind for kind in type(fitted).__mro__ if kind.__module__.startswith("streamsor")]
    names = {name for owner in (fitted, *ours) for name in vars(owner) if name[0] != "_"}
    return members(fitted, names - set(fitted.get_params()))


@pytest.fixture(scope="module")
def made():
    """One object of each type that the package returns, since fields exist only on objects."""
    movie = np.asarray(matrices.Scene(20, 12, 16))
    svd = streamsor.svd(movie, 2)
    return {
        "Operator": streamsor.open(movie),
        "SvdResult": svd,
        "A measured error": svd.measure_error(movie),
        "RpcaResult": streamsor.rpca(movie),
    }


def test_the_reference_lists_the_package(made):
    assert listed("The package") | listed("Errors and warnings") == members(
        streamsor, streamsor.__all__
    )
    for heading, value in made.items():
        shared = listed("Every result") if heading.endswith("Result") else set()
        assert listed(heading) | shared == members(value), heading


def test_the_reference_lists_the_estimators():
    assert listed("Estimators") == callables(estimators)
    movie = np.asarray(matrices.Scene(20, 12, 16))
    for name in estimators.__all__:
        fitted = getattr(estimators, name)(2).fit(movie)
        assert listed("Every estimator") | listed(f"A fitted {name}") == estimator_members(fitted)


def test_the_reference_lists_the_theory_and_the_matrices():
    assert listed("Theory") == callables(theory)
    samples = [
        matrices.Planted((4, 4), [1.0]),
        matrices.LowRankPlusSparse((4, 4), 1),
        matrices.Scene(4, 8, 8),
    ]
    shared = listed("Every lazy array") | listed("Every test matrix")
    assert shared == set.intersection(*map(members, samples))
    own = {f"{type(each).__name__}.{entry}" for each in samples for entry in members(each) - shared}
    assert listed("Matrices") == callables(matrices) | own


def options(command):
    return [each for each in command.params if isinstance(each, click.Option)]


def test_the_reference_lists_each_command_with_its_flags():
    found = {"streamsor": {option.opts[0] for option in options(commands)}}
    for name, command in commands.commands.items():
        arguments = [each.metavar for each in command.params if isinstance(each, click.Argument)]
        usage = " ".join(["streamsor", name, *arguments])
        found[usage] = {option.opts[0] for option in options(command)}
    reading = " ".join(
        re.search(r"`READING` stands for `([^`]*)`", REFERENCE.read_text())[1].split()
    )
    entries = [re.split(r" (?=-)", e.replace("READING", reading)) for e in listed("Commands")]
    assert {usage: set(flags) for usage, *flags in entries} == found


def test_the_reference_explains_each_argument_and_flag(made):
    text = sections(REFERENCE)["Arguments and flags"]
    rows = [line.split("|") for line in text.splitlines() if line.startswith("|")]
    values = [getattr(streamsor, name) for name in streamsor.__all__]
    values += [
        getattr(each, name) for each in made.values() for name in dir(each) if name[0] != "_"
    ]
    functions = filter(inspect.isroutine, values)
    arguments = {name for each in functions for name in inspect.signature(each).parameters}
    assert {name for row in rows for name in code_spans(row[1])} == arguments
    flags = {
        flag for each in commands.commands.values() for one in options(each) for flag in one.opts
    }
    assert {flag for row in rows for flag in code_spans(row[2])} == flags
