"""Carries out a checked request: a pass for samples, the fit, and a pass for the masks."""

from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from streamsor.algorithms.background.fitting.film import Film
from streamsor.algorithms.background.fitting.fit import Options, fit_model
from streamsor.algorithms.background.layout import Layout
from streamsor.algorithms.background.model import Model
from streamsor.algorithms.background.samples import Samples
from streamsor.algorithms.background.subtraction import Subtraction
from streamsor.api.delivery import beside_factors, deliver, lone_part
from streamsor.api.robust.background import parts
from streamsor.common.errors import ConvergenceWarning, InputError, InputWarning, warn
from streamsor.common.lazy_array import settle
from streamsor.common.types import Array, DType
from streamsor.engine.disk.filed import Filed
from streamsor.engine.frames.footage import Footage, open_footage
from streamsor.engine.frames.marks import Marks
from streamsor.engine.frames.plan import FramePlan
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import resumable
from streamsor.matrix.operator import Operator, as_dense, count_pass, operator_framing, source_of
from streamsor.results.origin import origin
from streamsor.results.outputs.output import Output
from streamsor.results.parts import Product, with_blank_rows
from streamsor.results.robust import BACKGROUND, PARTS, RpcaRecord
from streamsor.results.saving import check_space_for_parts

R = TypeVar("R", bound=RpcaRecord)

_LIKELY_RANK = 4  # the samples leave room for so many components
_SAMPLES_SHARE = 0.75  # and take at most this share of the rest


@dataclass(frozen=True, kw_only=True)
class Request:
    options: Options
    dtype: DType  # the working precision
    cache: bool | None
    parts: list[str] | None  # what the output is to hold, if the caller has said


def run(
    kind: type[R], operator: Operator, request: Request, settings: Settings, output: Output | None
) -> R:
    dense, dtype = as_dense(operator), request.dtype
    shown = parts.shown_part(output, request.parts)

    def in_job(job: Job) -> tuple[R, Model]:
        if output and not lone_part("rpca", output, request.parts):
            names = PARTS if request.parts is None else beside_factors(request.parts)
            check_space_for_parts(output, names or (), operator.shape, dtype)
        cache = request.cache
        if output and shown and (why := _why_a_copy(job, dense, output, shown)):
            if cache is False:
                raise InputError(
                    f"writing '{shown}' takes a copy of the input here, because {why}. Drop "
                    "--no-cache (cache=False in Python), or write only the mask with --parts."
                )
            cache = True
        plan = parts.plan_for(job, dense, dtype, rank=request.options.rank or 1, cache=cache)
        with open_footage(job, dense, plan, dtype) as footage:
            model = _fitted(footage, dense, request, plan)
            return _finished(kind, footage, dense, model, request, output), model

    how = {"job": BACKGROUND, **asdict(request.options), "dtype": dtype.name}
    result, model = resumable(
        in_job,
        settings,
        operator=operator,
        request={**how, "cache": request.cache, "shown": shown},
        output_folder=output.folder if output else None,
    )
    for doubt in model.doubts:
        warn(f"{source_of(operator).name}: {doubt}", InputWarning)
    if model.shortfall:
        warn(model.shortfall, ConvergenceWarning)
    return result


def _why_a_copy(job: Job, operator: Operator, output: Output, shown: str) -> str | None:
    """An output that shows the frames reads them itself, and that serves as the second pass.

    This says why it cannot, if it would read them many times or not reach them.
    """
    source, axes = source_of(operator), operator_framing(operator).frame_axes
    if source.dask_array() is not None or (job.resources.cluster and not source.traits.portable):
        return "the tasks that write cannot read this input themselves"
    if shown == "sparse" and axes != tuple(range(len(axes))):
        return "the frames are not along the first axis"
    if shown == "sparse" and output.format in ("mp4", "mkv") and operator.dtype.itemsize > 1:
        return "a video's scale has to be found first"
    return None


def _fitted(footage: Footage, operator: Operator, request: Request, plan: FramePlan) -> Model:
    a, options, layout = footage.stream, request.options, Layout.of(operator.frame_shape)
    vector = layout.columns * request.dtype.itemsize
    wanted = ((options.rank or _LIKELY_RANK) + parts.BESIDE_COMPONENTS) * vector
    samples = Samples.empty(
        a.job,
        layout,
        operator.shape[0],
        np.dtype(np.uint8) if operator.dtype.kind == "b" else operator.dtype,
        left_out=a.columns.missing,
        linger=options.linger,
        seed=options.seed,
        memory=0 if a.job.on_disk else int(max(plan.walks.room - wanted, 0) * _SAMPLES_SHARE),
    )
    a.most_passes = a.passes + 2
    footage.walk(samples, before_record=samples.sync)  # one pass
    film = Film(samples, request.dtype, missing=a.columns.missing, blank=a.columns.blank)
    # The components have to fit beside the bands of the second pass. Before that they lie beside
    # the samples, and share the bands' memory with the work of the fit.
    room = min(plan.walks.room, plan.walks.room + plan.walks.working // 2 - samples.memory_bytes)
    with np.errstate(over="ignore", under="ignore"):  # outliers may be of any size
        return fit_model(a.job, film, options, affordable=room // vector - parts.BESIDE_COMPONENTS)


def _finished(
    kind: type[R],
    footage: Footage,
    operator: Operator,
    model: Model,
    request: Request,
    output: Output | None,
) -> R:
    """Make the masks, the result and any output."""
    a, options, rows = footage.stream, _recorded(model, request), operator.shape[0]
    job, marker = a.job, parts.marker_for(operator, options, model.offset, model.noise)
    in_memory = [each.Vt for each in model.stretches if not isinstance(each.Vt, Filed)]
    held = sum(each.nbytes for each in in_memory) + parts.BESIDE_COMPONENTS * model.noise.nbytes
    marks = Marks(job, rows, marker.layout.packed, memory=max(a.plan.room - held, 0) // 4)
    subtraction = Subtraction(marker=marker, stretches=model.stretches, marks=marks)
    frames = footage.rereading(remedy="have them kept with --cache (cache=True in Python)")
    if parts.shown_part(output, request.parts) and not footage.copy:
        frames.visitor = subtraction  # a mask that this misses raises an error when it is read
    else:
        footage.walk(subtraction)  # one pass

    background = _background(job, model, operator.shape, options, a.columns.blank)
    framing = operator_framing(operator)
    lazy = parts.lazy_parts(job, framing, background, frames, marks, a.columns.missing)
    made_from = origin(operator, a, parts=lazy)
    made_from["_backing"] = parts.with_frames(made_from["_backing"], frames, operator)
    made_from["notes"] += model.doubts
    if frames.visitor:
        made_from["passes"] += 1
        made_from["bytes_read"] += (nbytes := rows * a.plan.row_bytes)
        count_pass(operator, nbytes)
    longest = max(model.stretches, key=lambda each: each.frames.stop - each.frames.start)
    result = kind(
        U=settle(background.left, job.resources.memory),
        s=background.weights,
        Vt=settle(background.right, job.resources.memory),
        offset=model.offset,
        noise=model.noise,
        threshold=longest.threshold.usual,
        iterations=0,
        sweeps=a.passes if footage.copy else 0,
        residual=0.0,
        converged=model.holds,
        options=options,
        **made_from,
    )
    if output:
        parts.leave_to_output(job, held + (footage.copy.memory_bytes if footage.copy else 0))
        deliver(job, output, result, request.parts)
    frames.visitor = None
    frames.release()
    return result


def _background(
    job: Job, model: Model, shape: tuple[int, int], options: dict[str, Any], blank: Array | None
) -> Product:
    """The factors of all the stretches as those of one matrix."""
    (rows, columns), s = shape, np.concatenate([each.s for each in model.stretches])
    pairs = list(zip(model.stretches, parts.modes_of(options["stretches"]), strict=True))
    lefts = [((each.frames, modes), each.U) for each, modes in pairs]
    rights = [((modes, slice(0, columns)), each.Vt) for each, modes in pairs]
    if isinstance(model.stretches[0].Vt, Filed):
        job.retained.add(job.scratch.folder("components"))
    return Product(
        left=with_blank_rows(parts.from_blocks((rows, len(s)), s.dtype, lefts, None), blank),
        weights=s,
        right=parts.from_blocks((len(s), columns), s.dtype, rights, job.scratch),
        mean=model.offset,
    )


def _recorded(model: Model, request: Request) -> dict[str, Any]:
    """`reuse.py` splits new frames by these, so they belong to the stored format."""
    stretches = [
        {
            "frames": [each.frames.start, each.frames.stop],
            "rank": len(each.s),
            "noise": each.sigma,
            "threshold": each.threshold.usual,
            "least": each.threshold.least,
            "size": each.size,
            "share": each.share,
        }
        for each in model.stretches
    ]
    return {
        "method": BACKGROUND,
        **asdict(request.options),
        "dtype": request.dtype.name,
        "black": model.black,
        "top": model.top,
        "stretches": stretches,
    }
