"""What `streamsor info` reports: a file's arrays, their layout, and the plan."""

from dataclasses import replace
from typing import Any

from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.open import open_quietly, with_given_steps
from streamsor.api.robust.run import plan_for
from streamsor.api.svd.options import Arguments, resolve
from streamsor.api.svd.request import Wishes
from streamsor.api.svd.route import choose_route, sketch_vectors
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError
from streamsor.common.types import StorageOptions
from streamsor.engine.blocks.sparse_feed import SparseFeed
from streamsor.engine.disk.scratch import default_parent
from streamsor.engine.kernels import products, sparse
from streamsor.engine.runtime.settings import Settings
from streamsor.formats.detect import list_arrays
from streamsor.formats.images.folder import has_image_suffix
from streamsor.formats.several.file_set import FileSet
from streamsor.formats.several.finding import several_files
from streamsor.matrix.frame_axes import FrameAxis
from streamsor.matrix.operator import Operator, source_of, view_of
from streamsor.sources.catalog import ABSENT, Catalog
from streamsor.storage.location import Location


def describe(
    data: Any,
    *,
    dataset: str | None,
    frame_axis: FrameAxis | None,
    per_file: bool,
    steps: dict[str, Any],
    k: int,
    dtype: str | None,
    memory: str | None,
    workers: int | None,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """The report, as `--json` prints it. If no array can be chosen, its "problem" says why."""
    settings = checked_settings(memory=memory, workers=workers)
    files = several_files(data, storage_options)
    catalog = _catalog(files) if files else list_arrays(Location.of(data, storage_options))
    arrays = [
        {"name": name, "description": entry.description, "problem": entry.problem}
        for name, entry in catalog.entries.items()
    ]
    report: dict[str, Any] = {"source": catalog.name, "format": catalog.format, "arrays": arrays}
    try:
        operator = open_quietly(data, dataset, frame_axis, storage_options, per_file=per_file)
    except InputError as error:
        candidates = sum(entry.candidate for entry in catalog.entries.values())
        default = catalog.entries.get(catalog.default or "")
        if dataset is not None or candidates < 2 or (default and default.description != ABSENT):
            raise
        return report | {"problem": str(error).partition(":\n")[0]}
    operator = with_given_steps(operator, **steps)
    source, view = source_of(operator), view_of(operator)
    return report | {
        "dataset": operator.dataset,
        "input_shape": view.framing.shape,
        "dims": view.labels().dims,
        "dtype": operator.dtype.name,
        "layout": "; ".join(filter(None, (source.traits.joined, source.traits.layout))),
        "frame_axis": operator.frame_axis,
        "shape": operator.shape,
        "frame_shape": operator.frame_shape,
        "notes": operator.notes,
        "plan": _plans(operator, min(whole_number("k", k), *operator.shape), dtype, settings),
    }


def _catalog(files: FileSet) -> Catalog:
    """The arrays of the first of several files. Single pictures have none to list."""
    first = files.locations[0]
    if has_image_suffix(first.path):
        return Catalog(name=files.name, format="images")
    return replace(list_arrays(first), name=files.name)


def _plans(operator: Operator, k: int, dtype: str | None, settings: Settings) -> dict[str, Any]:
    working = working_dtype(operator.dtype, dtype)
    resources = settings.local_resources()
    request, wishes = resolve(operator, Arguments(k=k)), Wishes(converge=True, counts_passes=False)
    route = choose_route(
        operator, request, wishes, working, resources, on_disk=False, scratch=default_parent
    )
    plan, vectors = route.plan, sketch_vectors(operator, request)
    basis = (plan.length + plan.width) * vectors * working.itemsize
    report = {
        "k": k,
        "dtype": working.name,
        "memory": resources.memory,
        "start": route.start,
        "copy_memory_bytes": route.copy.memory_bytes if route.copy else 0,
        "copy_scratch_bytes": route.copy.scratch_bytes if route.copy else 0,
        "streams": plan.side.value,
        "workers": plan.workers,
        "band": plan.band,
        "block": plan.block,
        "products": sparse.describe(working)
        if isinstance(route.feed, SparseFeed)
        else products.describe(operator.dtype, working),
        "working_bytes": plan.working,
        "basis_bytes": basis,
        "passes_in_memory": plan.room // basis,
    }
    try:
        tiles = plan_for(operator, working, resources, on_disk=False)
    except InputError as error:
        return report | {"rpca_problem": str(error)}
    return report | {"rpca_scratch_bytes": tiles.scratch_bytes}
