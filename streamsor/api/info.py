"""What `streamsor info` reports: a file's arrays, their layout, and the plan."""

from typing import Any

from streamsor.api.arguments import checked_settings, working_dtype
from streamsor.api.open import open_quietly
from streamsor.api.robust.run import plan_for
from streamsor.api.svd.options import Arguments, resolve
from streamsor.api.svd.request import Wishes
from streamsor.api.svd.route import choose_route, sketch_vectors
from streamsor.common.checks import whole_number
from streamsor.common.errors import InputError
from streamsor.common.types import StorageOptions
from streamsor.engine.disk.scratch import default_parent
from streamsor.engine.kernels import products
from streamsor.engine.runtime.settings import Settings
from streamsor.formats.detect import list_arrays
from streamsor.matrix.operator import Operator, source_of
from streamsor.storage.location import Location


def describe(
    path: str,
    *,
    dataset: str | None,
    frame_axis: int | None,
    k: int,
    dtype: str | None,
    memory: str | None,
    workers: int | None,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """The report, as `--json` prints it. If no array can be chosen, its "problem" says why."""
    settings = checked_settings(memory=memory, workers=workers)
    catalog = list_arrays(Location.of(path, storage_options))
    arrays = [
        {"name": name, "description": entry.description, "problem": entry.problem}
        for name, entry in catalog.entries.items()
    ]
    report: dict[str, Any] = {"source": catalog.name, "format": catalog.format, "arrays": arrays}
    try:
        operator = open_quietly(path, dataset, frame_axis, storage_options)
    except InputError as error:
        candidates = sum(entry.candidate for entry in catalog.entries.values())
        if dataset is not None or catalog.default or candidates < 2:
            raise
        return report | {"problem": str(error).partition(":\n")[0]}
    source = source_of(operator)
    return report | {
        "dataset": operator.dataset,
        "input_shape": source.shape,
        "dtype": operator.dtype.name,
        "layout": source.traits.layout,
        "frame_axis": operator.frame_axis,
        "shape": operator.shape,
        "frame_shape": operator.frame_shape,
        "notes": operator.notes,
        "plan": _plans(operator, min(whole_number("k", k), *operator.shape), dtype, settings),
    }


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
        "products": products.describe(operator.dtype, working),
        "working_bytes": plan.working,
        "basis_bytes": basis,
        "passes_in_memory": plan.room // basis,
    }
    try:
        tiles = plan_for(operator, working, resources, on_disk=False)
    except InputError as error:
        return report | {"rpca_problem": str(error)}
    return report | {"rpca_scratch_bytes": tiles.scratch_bytes}
