"""Imports point one way, and algorithms know no file format and no Dask."""

import ast

import pytest
from helpers import ROOT

LAYERS = ["sources", "engine", "algorithms", "results", "api", "cli"]
FORMATS = {"h5py", "zarr", "tifffile", "av", "fsspec", "numcodecs"}
BANNED = {
    "sources": {"scipy.linalg", "dask", "distributed"},
    "engine": FORMATS,
    "algorithms": FORMATS | {"dask", "distributed"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_what_lies_below(layer):
    above = {f"streamsor.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    banned = tuple(f"{name}." for name in above | BANNED.get(layer, set()))
    paths = list((ROOT / "streamsor" / layer).glob("*.py"))
    assert paths
    assert not [(p.name, n) for p in paths for n in imports(p) if f"{n}.".startswith(banned)]
