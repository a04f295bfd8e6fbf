"""Carries out a checked request: a pass for samples, the fit, and a pass for the masks."""

import itertools
from dataclasses import asdict, dataclass, replace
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
from streamsor.common.errors import ConvergenceWarning, InputWarning, warn
from streamsor.common.lazy_array import settle
from streamsor.common.types import DType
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
    # An output that shows the frames reads them itself, and its read then serves as the second
    # pass. Some inputs reach a task only through the engine, and have to be kept for that.
    shown = parts.shows_frames(output, request.parts)

    def in_job(job: Job) -> tuple[R, Model]:
        if output and not lone_part("rpca", output, request.parts):
            names = PARTS if request.parts is None else beside_factors(request.parts)
            check_space_for_parts(output, names or (), operator.shape, dtype)
        source, cache = source_of(dense), request.cache
        stranded = job.resources.cluster and not source.traits.portable
        cache = True if shown and (stranded or source.dask_array() is not None) else cache
        plan = parts.plan_for(job, dense, dtype, rank=request.options.rank or 1, cache=cache)
        with open_footage(job, dense, plan, dtype) as footage:
            model = _fitted(footage, dense, request, plan)
            return _finished(kind, footage, dense, model, request, output, shown=shown), model

    how = {"job": BACKGROUND, **asdict(request.options), "dtype": dtype.name}
    result, model = resumable(
        in_job,
        settings,
        operator=operator,
        request={**how, "cache": request.cache, "shows frames": shown},
        output_folder=output.folder if output else None,
    )
    for doubt in model.doubts:
        warn(f"{source_of(operator).name}: {doubt}", InputWarning)
    if model.shortfall:
        warn(model.shortfall, ConvergenceWarning)
    return result


def _fitted(footage: Footage, operator: Operator, request: Request, plan: FramePlan) -> Model:
    a, options, layout = footage.stream, request.options, Layout.of(operator.frame_shape)
    vector = layout.columns * request.dtype.itemsize
    wanted = ((options.rank or 4) + parts.BESIDE_COMPONENTS) * vector
    samples = Samples.empty(
        a.job,
        layout,
        operator.shape[0],
        np.dtype(np.uint8) if operator.dtype.kind == "b" else operator.dtype,
        left_out=a.columns.missing,
        linger=options.linger,
        seed=options.seed,
        memory=0 if a.job.on_disk else max(plan.walks.room - wanted, 0) * 3 // 4,
    )
    a.most_passes = a.passes + 2
    footage.walk(samples, before_record=samples.sync)  # one pass
    film = Film(samples, request.dtype, missing=a.columns.missing, blank=a.columns.blank)
    # The fit takes the place of the bands, and the second pass that of the samples.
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
    *,
    shown: bool,
) -> R:
    a, options = footage.stream, request.options
    job, (rows, columns) = a.job, operator.shape
    fixed = options.threshold is not None or options.noise is not None
    marker = parts.marker_for(
        operator,
        clean=options.clean,
        black=model.black,
        offset=model.offset,
        noise=None if fixed else model.noise,
    )
    in_memory = [each.Vt for each in model.stretches if not isinstance(each.Vt, Filed)]
    held = sum(each.nbytes for each in in_memory) + parts.BESIDE_COMPONENTS * model.noise.nbytes
    marks = Marks(job, rows, marker.layout.packed, memory=max(a.plan.room - held, 0) // 4)
    subtraction = Subtraction(marker=marker, stretches=model.stretches, marks=marks)
    frames = footage.rereading()
    if shown and not footage.copy:
        frames.visitor = subtraction
    else:
        footage.walk(subtraction)  # one pass

    stops = list(itertools.accumulate(len(each.s) for each in model.stretches))
    modes, s = list(map(slice, [0, *stops], stops)), np.concatenate([e.s for e in model.stretches])
    pairs = list(zip(model.stretches, modes, strict=True))
    lefts = [((each.frames, own), each.U) for each, own in pairs]
    rights = [((own, slice(0, columns)), each.Vt) for each, own in pairs]
    U = with_blank_rows(parts.from_blocks((rows, len(s)), s.dtype, lefts, None), a.columns.blank)
    Vt = parts.from_blocks((len(s), columns), s.dtype, rights, job.scratch)
    if not in_memory:
        job.retained.add(job.scratch.folder("components"))
    background = Product(left=U, weights=s, right=Vt, mean=model.offset)
    framing = operator_framing(operator)
    lazy = parts.lazy_parts(job, framing, background, frames, marks, a.columns.missing)
    made_from = origin(operator, a, parts=lazy)
    made_from["_backing"] = replace(made_from["_backing"], frames=frames, reach=model.reach)
    made_from["notes"] += model.doubts
    if frames.visitor:
        made_from["passes"] += 1
        made_from["bytes_read"] += (nbytes := rows * a.plan.row_bytes)
        count_pass(operator, nbytes)
    longest = max(model.stretches, key=lambda each: each.frames.stop - each.frames.start)
    result = kind(
        U=settle(U, job.resources.memory),
        s=s,
        Vt=settle(Vt, job.resources.memory),
        offset=model.offset,
        noise=model.noise,
        threshold=longest.threshold,
        iterations=0,
        sweeps=a.passes if footage.copy else 0,
        residual=0.0,
        converged=model.holds,
        options=_recorded(model, request),
        **made_from,
    )
    if output:
        parts.leave_to_output(job, held + (footage.copy.memory_bytes if footage.copy else 0))
        deliver(job, output, result, request.parts)
    frames.visitor = None
    frames.release()
    return result


def _recorded(model: Model, request: Request) -> dict[str, Any]:
    """`reuse.py` splits new frames by these, so they belong to the stored format."""
    stretches = [
        {
            "frames": [each.frames.start, each.frames.stop],
            "rank": len(each.s),
            "noise": each.sigma,
            "threshold": each.threshold,
        }
        for each in model.stretches
    ]
    given = asdict(request.options)
    return {
        "method": BACKGROUND,
        **given,
        "dtype": request.dtype.name,
        "black": model.black,
        "stretches": stretches,
    }
