"""The rules of the layout, which docs/design.md and CONTRIBUTING.md give in words."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "streamsor"
LAYERS = [
    *("common", "storage", "sources", "formats", "matrix"),
    *("engine", "algorithms", "results", "api", "estimators", "cli"),
]
FORMAT_LIBRARIES = {"h5py", "zarr", "tifffile", "av", "fsspec", "numcodecs"}
BELOW_THE_ENGINE = {"scipy.linalg", "dask", "distributed"}
BANNED = {
    **dict.fromkeys(LAYERS[: LAYERS.index("engine")], BELOW_THE_ENGINE),
    "engine": FORMAT_LIBRARIES,
    "algorithms": FORMAT_LIBRARIES | {"dask", "distributed", "streamsor.formats"},
}
MOST_MODULES, MOST_LINES = 12, 330


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {name_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}
TREES = {name: ast.parse(path.read_text()) for name, path in PATHS.items()}


def imports(node, *, for_types=True):
    """Every dotted name that is imported, inside functions too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, for_types=for_types)


def inside(name, packages):
    return f"{name}.".startswith(tuple(f"{package}." for package in packages))


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_below(layer):
    above = [f"streamsor.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    trees = {name: tree for name, tree in TREES.items() if inside(name, [f"streamsor.{layer}"])}
    assert trees
    for name, tree in trees.items():
        assert not [each for each in imports(tree) if inside(each, above)], name
        used = imports(tree, for_types=False)
        assert not [each for each in used if inside(each, BANNED.get(layer, ()))], name


def test_no_circle_among_the_files_and_folders_of_any_folder():
    graph = defaultdict(set)
    for name, tree in TREES.items():
        for imported in imports(tree):
            module = imported if imported in TREES else imported.rpartition(".")[0]
            if module not in TREES:
                continue
            # The edge joins the two neighbours at which the paths part.
            ours, theirs = name.split("."), module.split(".")
            shared = next(
                (i for i, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), None
            )
            if shared is not None:
                graph[".".join(ours[: shared + 1])].add(".".join(theirs[: shared + 1]))
    assert "streamsor.engine.blocks" in graph["streamsor.engine.passes"]
    TopologicalSorter(graph).prepare()  # this raises an error that lists the circle


def test_no_private_name_is_imported():
    for name, tree in TREES.items():
        ours = [each for each in imports(tree) if inside(each, ["streamsor"])]
        assert not [each for each in ours if is_private(each.rpartition(".")[2])], name


def private_attributes(tree):
    """Those that the classes of a file define."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        elif isinstance(node, ast.ClassDef):
            for item in node.body:
                if isinstance(item, ast.FunctionDef):
                    yield item.name
                elif isinstance(item, ast.AnnAssign):
                    yield item.target.id


def test_no_folder_reaches_for_another_s_private_attributes():
    owners = defaultdict(set)
    for name, tree in TREES.items():
        for attribute in filter(is_private, private_attributes(tree)):
            owners[attribute].add(PATHS[name].parent)
    assert owners["_view"]
    for name, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.keyword)}
        foreign = [each for each in used & owners.keys() if PATHS[name].parent not in owners[each]]
        # xarray's own attribute is the only way to its array that does not load it.
        assert set(foreign) <= {"_data"}, name


def test_folders_and_files_can_be_taken_in_at_a_glance():
    for name, path in PATHS.items():
        assert ast.get_docstring(TREES[name]) or name.endswith(("__main__", "_version")), name
        assert len(path.read_text().splitlines()) <= MOST_LINES, name
        assert len(list(path.parent.glob("[!_]*.py"))) <= MOST_MODULES, path.parent


def test_no_code_is_hidden_from_the_formatter():
    folders = (ROOT / name for name in ("streamsor", "scripts", "tests"))
    paths = [path for folder in folders for path in folder.rglob("*.py")]
    assert not [path.name for path in paths if re.search(r"# fmt: (skip|off)", path.read_text())]


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == {*LAYERS, "promises"}


def test_the_side_is_undone_in_one_file():
    asking = [
        name
        for name, tree in TREES.items()
        if "streamsor.engine.side.Side" in imports(tree) and not inside(name, ["streamsor.engine"])
    ]
    assert asking == ["streamsor.api.orientation"]


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/design.md"])
def test_the_files_that_the_developers_pages_name_exist(page):
    named = set(re.findall(r"`((?:\w+/)+(?:\w+\.\w+)?)`", (ROOT / page).read_text()))
    assert named
    assert not [name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())]
