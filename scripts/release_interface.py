"""Print every public name, argument and flag of a checkout, one to a line.

At each release, once the tests pass:

    python scripts/release_interface.py CHECKOUT > tests/promises/released_interface.txt

A line is "item: fact; fact". An argument or a flag stands in parentheses after its owner.
Attributes and keys are found by using the product on a small movie, as a program would.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import click
import h5py
import numpy as np
from click.testing import CliRunner

SPECIAL_METHODS = ["__enter__", "__exit__", "__iter__", "__len__", "__getitem__", "__array__"]
SPECIAL_METHODS += ["__array_ufunc__", "__add__", "__sub__", "__mul__", "__matmul__", "__gt__"]
SKLEARN_BASES = {"BaseEstimator", "TransformerMixin", "ClassNamePrefixFeaturesOutMixin"}


def parameters(owner, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name.startswith("_"):
            continue
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{owner}({each.kind.description})", ["accepted"]
            continue
        facts = [] if each.kind == each.KEYWORD_ONLY else [f"position {position}"]
        facts += [] if each.kind == each.POSITIONAL_ONLY else ["keyword"]
        facts += ["required" if each.default is each.empty else f"default {each.default!r}"]
        yield f"{owner}({each.name})", facts


def bases(kind, streamsor):
    """The bases that a program can name in `except` or `isinstance`."""
    public = {*streamsor.__all__, *SKLEARN_BASES}
    return [
        f"is {base.__name__}"
        for base in kind.__mro__[:-1]
        if base.__module__ == "builtins" or base.__name__ in public
    ]


def names(streamsor):
    for module in (streamsor, streamsor.theory, streamsor.matrices, streamsor.estimators):
        for name in module.__all__:
            item, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value):
                yield item, ["class", *bases(value, streamsor)]
                # Only `open` makes an Operator: its constructor takes a private type.
                if not issubclass(value, Exception) and value is not streamsor.Operator:
                    yield from parameters(item, value)
            elif callable(value):
                yield item, ["function"]
                yield from parameters(item, value)
            else:
                yield item, ["attribute"]


def members(owner, instance):
    """A property counts as an attribute, since a program cannot tell them apart."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    # What scikit-learn's classes provide changes with its version, and is not ours to promise.
    ours = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("streamsor")]
    found = set(getattr(instance, "__dict__", ())).union(*map(vars, ours))
    for name in found:
        if name.startswith("_"):
            continue
        if inspect.isroutine(value := getattr(instance, name)):
            yield f"{owner}.{name}", ["method"]
            yield from parameters(f"{owner}.{name}", value)
        elif name in {field.name for field in fields}:
            yield f"{owner}.{name}", ["attribute", "dataclass field"]
        else:
            yield f"{owner}.{name}", ["attribute"]
    for name in SPECIAL_METHODS:
        if any(name in vars(kind) for kind in type(instance).__mro__[:-1]):  # all but `object`
            yield f"{owner}.{name}", ["method"]


def objects(streamsor, movie):
    """One of each object that a program is handed, by its name in the list."""
    matrices, estimators = streamsor.matrices, streamsor.estimators
    factors = streamsor.svd(movie, 2, output="svd.h5")
    return {
        "streamsor.Operator": streamsor.open(movie),
        "streamsor.SvdResult": factors,
        "streamsor.RpcaResult": streamsor.rpca(movie, output="rpca.h5"),
        "measured error": factors.measure_error(movie),
        "lazy array": streamsor.load("svd.h5", memory=1).U,
        "streamsor.matrices.Planted": matrices.Planted((8, 6), [2, 1]),
        "streamsor.matrices.LowRankPlusSparse": matrices.LowRankPlusSparse((8, 6), 2),
        "streamsor.matrices.Scene": matrices.Scene(4, 8, 8),
        "streamsor.estimators.PCA": estimators.PCA(2).fit(movie),
        "streamsor.estimators.TruncatedSVD": estimators.TruncatedSVD().fit(movie),
        "streamsor.estimators.RobustPCA": estimators.RobustPCA().fit(movie),
    }


def options(streamsor, movie):
    """A default of None in a signature hides the value that is used, which `options` shows."""
    results = {"svd": streamsor.svd(movie, 2), "rpca": streamsor.rpca(movie)}
    for function, result in results.items():
        for key, value in result.options.items():
            yield f"options of {function} {key}", ["key", f"default {value!r}"]


def errors(streamsor, movie):
    """The classes that are raised here are private, but programs catch them by their bases."""

    def plot_without_matplotlib():
        with mock.patch.dict(sys.modules, {"matplotlib.figure": None}):
            streamsor.load("svd.h5").plot("plot.png")

    failures = {
        "a missing file": lambda: streamsor.open("absent.h5"),
        "an existing output": lambda: streamsor.svd(movie, 2, output="svd.h5"),
        "a missing extra": plot_without_matplotlib,
        "a failed write": lambda: streamsor.svd(movie, 2, checkpoint="svd.h5/folder"),
    }
    for cause, call in failures.items():
        try:
            call()
        except Exception as error:
            yield f"error for {cause}", bases(type(error), streamsor)


def find_commands():
    """The click group that `python -m streamsor` runs, wherever it is defined."""
    with mock.patch.object(click.Command, "main", autospec=True) as main:
        runpy.run_module("streamsor", run_name="__main__")
    return main.call_args.args[0]


def flags(owner, command, parent=None):
    context = click.Context(command, parent, **command.context_settings)
    yield owner, ["command"]
    position = 0
    for parameter in command.get_params(context):
        info = parameter.to_info_dict()
        if isinstance(parameter, click.Argument):
            name = f"argument {position}"
            facts = [f"is {parameter.human_readable_name.strip('[]')}"]
            position += 1
        else:
            name = next((opt for opt in parameter.opts if opt.startswith("--")), parameter.opts[0])
            facts = [f"alias {alias}" for alias in sorted(parameter.opts) if alias != name]
        if info.get("is_flag"):
            facts += ["flag", f"default {bool(info['default'])}"]
        else:
            choices = [f"choice {choice}" for choice in info["type"].get("choices", ())]
            facts += choices or [f"takes {info['type']['name']}"]
            facts += ["required" if parameter.required else f"default {info['default']!r}"]
        yield f"{owner} ({name})", facts
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from flags(f"{owner} {name}", command.get_command(context, name), context)


def keys(value, prefix=""):
    if isinstance(value, list):
        for entry in value:
            yield from keys(entry, prefix)
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield prefix + key
            yield from keys(entry, f"{prefix}{key}.")


def json_keys(commands, movie):
    np.save("movie.npy", movie)
    with h5py.File("ambiguous.h5", "w") as file:
        file.update(first=movie, second=movie)
    for line in (
        "svd movie.npy -k 2 -o factors.h5",
        "rpca movie.npy -o parts.h5",
        "error factors.h5 movie.npy",
        "split parts.h5 movie.npy -o split.h5",
        "info movie.npy",
        "info ambiguous.h5",
    ):
        arguments = line.split()
        done = CliRunner().invoke(commands, [*arguments, "--json"], catch_exceptions=False)
        for key in keys(json.loads(done.stdout)):
            yield f"json of {arguments[0]} {key}", ["key"]


def interface(streamsor):
    movie = np.outer(np.arange(1.0, 41), np.arange(1.0, 37)).reshape(40, 6, 6)
    movie[3, 0, 5] += 900
    yield from names(streamsor)
    for owner, instance in objects(streamsor, movie).items():
        yield from members(owner, instance)
    yield from options(streamsor, movie)
    yield from errors(streamsor, movie)
    commands = find_commands()
    yield from flags("command streamsor", commands)
    yield from json_keys(commands, movie)


def import_release(checkout):
    checkout = checkout.resolve()
    sys.path.insert(0, str(checkout))
    import streamsor

    if not Path(streamsor.__file__).is_relative_to(checkout):
        sys.exit(f"{checkout} is not a checkout of streamsor")
    return streamsor


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    streamsor = import_release(parser.parse_args().checkout)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        lines = {f"{item}: {'; '.join(facts)}" for item, facts in interface(streamsor)}
    print("\n".join(sorted(lines)))


if __name__ == "__main__":
    main()
