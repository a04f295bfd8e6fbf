"""Takes an iterator of row blocks for an SVD, and checks the arguments before using it up."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from typing import Any

from numpy.typing import DTypeLike

from streamsor.api.arguments import working_dtype
from streamsor.api.delivery import check_ahead
from streamsor.api.svd.gaps.run import run_around_gaps
from streamsor.api.svd.options import DEFAULT_MAX_RANK, MOST_DEFAULT_OVERSAMPLE, Arguments, resolve
from streamsor.api.svd.request import Request, Wishes
from streamsor.api.svd.result import SvdResult
from streamsor.api.svd.route import sketch_vectors
from streamsor.api.svd.run import run
from streamsor.common.errors import InputError
from streamsor.common.types import DType
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.passes.once import room_for_rows, stored
from streamsor.engine.runtime.memory import default_budget
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.settings import Settings
from streamsor.formats.objects.batches import Batches
from streamsor.matrix.operator import Operator, operator_framing, view_of
from streamsor.matrix.weights import checked_weights
from streamsor.results.outputs.output import Output


def run_once(
    data: Iterator[Any],
    given: Arguments,
    wishes: Wishes,
    settings: Settings,
    *,
    dtype: DTypeLike | None,
    weights: Any,
    output: Output | None,
) -> SvdResult:
    batches = _first_rows(data, given)
    operator = Operator(batches, 0)
    request = resolve(operator, given)
    working = working_dtype(batches.dtype, dtype)
    weights = checked_weights(weights, view_of(operator), working, may_double=dtype is None)
    working = weights.dtype if weights else working
    check_ahead("svd", output, wishes.parts, operator_framing(operator), working, settings.memory)
    if _is_followed(batches, given, request, wishes.cache):
        # The rows are in this process, and a single pass leaves nothing to resume.
        here = replace(settings, client=None, checkpoint=None)
        return run(operator, request, wishes, here, dtype=dtype, weights=weights, output=output)
    shared = settings.client is not None  # the workers must be able to see the rows
    beside = settings.checkpoint or (output.folder if output else None)
    with closing(Scratch(settings.scratch or (beside if shared else None))) as scratch:
        vectors = sketch_vectors(operator, request)
        whole = _store(batches, vectors, working, settings, scratch)
        request = resolve(whole, given)
        runner = run_around_gaps if wishes.fits_gaps else run
        return runner(whole, request, wishes, settings, dtype=dtype, weights=weights, output=output)


def stored_operator(data: Iterator[Any], settings: Settings) -> Operator:
    """All the rows of an iterator. Any scratch that they take lasts as long as the operator."""
    batches = Batches(data)
    batches.advance(1)
    return _store(batches, 1, working_dtype(batches.dtype), settings, Scratch(settings.scratch))


def _first_rows(data: Iterator[Any], given: Arguments) -> Batches:
    """Take more rows than there will be vectors, so that the arguments can be checked on them."""
    batches = Batches(data)
    rank = _whole(given.k) or _whole(given.max_rank) or DEFAULT_MAX_RANK
    vectors = rank + (_whole(given.oversample) or MOST_DEFAULT_OVERSAMPLE)
    width = math.prod(batches.shape[1:])
    if _whole(given.k) > width:
        raise InputError(
            f"k is {given.k}, but the rows of {batches.name} have {width} values; lower k"
        )
    batches.advance(min(vectors, width) + 1)
    return batches


def _is_followed(batches: Batches, given: Arguments, request: Request, cache: bool | None) -> bool:
    """Whether a single pass follows the rows as they come. If not, they have to be stored."""
    if cache or batches.ended:
        return False
    if given.passes == 1 and request.method == "krylov":
        return True
    if given.passes == 1:
        raise InputError(
            f"method '{request.method}' must know the length of {batches.name}. Drop the method, "
            "or give cache=True to store the rows."
        )
    if cache is False:
        raise InputError(
            f"{batches.name} can be read only once, so more than one pass needs a copy of it. "
            "Give passes=1, or drop cache=False."
        )
    return False


def _store(
    batches: Batches, vectors: int, dtype: DType, settings: Settings, scratch: Scratch
) -> Operator:
    resources = settings.local_resources()
    memory = min(room_for_rows(batches, vectors, dtype, resources), default_budget())
    # A checkpoint's plan must not depend on what happens to be free when it is resumed.
    if settings.client is not None or settings.checkpoint:
        memory = 0
    with closing(Progress(settings.progress)) as progress:
        checksum = settings.checkpoint is not None
        source = stored(batches, scratch, memory=memory, checksum=checksum, progress=progress)
    return Operator(source, 0)


def _whole(value: object) -> int:
    """A bad argument counts as absent here, and is refused with the others."""
    return max(int(value), 0) if isinstance(value, Integral) else 0
