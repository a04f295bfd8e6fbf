"""The stream over a user's data: it counts passes, surveys the first, and notices changes."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.errors import InputError, InputWarning, warn
from streamsor.common.text import count
from streamsor.common.types import Array, Box, DType, along, split
from streamsor.engine.blocks.dense import Columns
from streamsor.engine.blocks.feed import SourceFeed
from streamsor.engine.blocks.view import View
from streamsor.engine.columns.survey import Questions, Survey
from streamsor.engine.kernels import linalg
from streamsor.engine.passes import scan
from streamsor.engine.passes.plan import Plan
from streamsor.engine.passes.scan import Visitor
from streamsor.engine.passes.stream import Geometry, Stream
from streamsor.engine.passes.sweep import Partial
from streamsor.engine.runtime.job import Job, Verifier
from streamsor.engine.runtime.runner import Work
from streamsor.engine.runtime.scratch import Filed, writing
from streamsor.matrix.operator import Operator, unwritten_note
from streamsor.sources.raw import RawSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_LONGEST_SUM = 2**15  # the short side is factored in stretches of no more rows than this


def identity(operator: Operator) -> dict[str, Any]:
    """What a checkpoint must agree on about the data."""
    source = operator._view.source
    return {
        "stamp": operator._stamp,
        "source": source.name,
        "dataset": source.traits.dataset,
        "shape": source.shape,
        "stored dtype": source.dtype.str,
        "chunks": source.grain,
        "frame_axis": operator.frame_axis,
        "revision": source.traits.revision or None,
    }


class Reader(Stream):
    def __init__(
        self, job: Job, operator: Operator, plan: Plan, dtype: DType, view: View | None = None
    ):
        self.operator = operator
        self.view = view = view or operator._view
        self.name, source = view.source.name, view.source
        job.workers, job.room = plan.workers, plan.room
        operator._check_unchanged()
        watch = operator._stamp is None and (not source.traits.steady or job.journal is not None)
        sent = _staged(job, view) if job.resources.cluster and not source.traits.portable else view
        self._feed_for = partial(SourceFeed, sent, watch=watch)
        super().__init__(job, _geometry(plan, view), dtype, self._feed_for(plan.band, plan.block))
        self.questions = Questions(self.name, view.stack, view.transposed)
        self.survey: Survey | None = None
        self.mean: Array | None = None
        self.scale: Array | None = None
        self.missing: Array | None = None
        self.most_passes: int | None = None  # for the progress bar
        self.bytes_read = self.resumed = 0
        self.notes = list(operator.notes)
        self._checksum: int | None = None
        if watch and job.journal and job.journal.replaying:
            # Only its content can tell whether this is the data that the checkpoint saw.
            self.scan(None, record=False)
            self.passes = self.bytes_read = 0
            self.survey, self.missing, self.columns = None, None, Columns()
            self.notes = list(operator.notes)

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *failure: object) -> None:
        self.view.source.release()

    def replan(self, plan: Plan, dtype: DType) -> None:
        """Make the next passes by another plan or in another precision. The first surveys anew."""
        self.job.runner.drop_buffers()
        self.job.workers, self.job.room = plan.workers, plan.room
        self.geometry, self.dtype = _geometry(plan, self.view), dtype
        self.feed = self._feed_for(plan.band, plan.block)
        self.variant = f" replanned {dtype.name}"
        self._checksum = None  # which depends on where the bands start
        if self.scale is None:
            self.survey, self.columns = None, Columns()
        else:
            self.standardise(self.mean, self.scale, self.missing)

    def keep_sample(self, size: int) -> None:
        """Have the survey keep the entries where up to so many scattered rows and columns meet."""
        random = np.random.default_rng(0)
        rows, columns = (np.sort(random.choice(n, min(n, size), replace=False)) for n in self.shape)
        self.questions = replace(self.questions, sampled=(rows, columns))

    def center(self, *, scale: bool = False) -> None:
        """Subtract each column's mean from now on. Only `scale` takes a pass of its own."""
        self.ones = not self.view.transposed
        if not scale:
            self.questions = replace(self.questions, center=True)
            return
        mean, variance = self.moments()
        deviation = np.sqrt(variance)
        deviation[deviation == 0] = 1  # a constant column
        self.standardise(mean, deviation, self.missing)

    def moments(self) -> tuple[Array, Array]:
        """One pass: each column's mean and variance."""
        survey = self.scan(scan.measure_columns, np.result_type(self.dtype, np.float64))
        assert survey.mean is not None and survey.spread is not None
        if not np.isfinite(survey.spread).all():
            raise InputError(f"the values of {self.name} are too large to scale; divide them first")
        return survey.mean, survey.spread / max(self.operator.shape[0] - 1, 1)

    def standardise(self, mean: Array | None, scale: Array | None, missing: Array | None) -> None:
        """Use these column statistics from now on. No further column may be missing."""
        self.mean, self.scale, self.missing = mean, scale, missing
        self.columns = Columns.standardise(self.dtype, mean, scale, missing)
        self.questions = replace(self.questions, center=False, whole_columns=False)
        self.survey = None

    def scan(
        self,
        visitor: Visitor | None,
        dtype: DType | None = None,
        *,
        record: bool = True,
        then: Callable[[], None] | None = None,
    ) -> Survey:
        """One pass that checks each block and shows it to `visitor`.

        `then` is called before a checkpoint counts the pass as done.
        """
        # A wider type, and a visitor's temporaries, have to fit the room of one tile.
        tile = self.geometry.tile if dtype is None else math.ceil(self.geometry.tile / 4)
        shared = scan.Scan(
            self.feed, dtype or self.dtype, tile, self.columns, self.questions, visitor
        )
        work = Work(scan.leaf, scan.merge, shared, self.geometry.runs)
        result = self.run(work, "scan" if record else None, lambda _: then() if then else None)
        assert result.survey is not None
        return result.survey

    @property
    def norm(self) -> float:
        """The Frobenius norm, once a pass has been made."""
        assert self.survey is not None
        return self.survey.norm

    @property
    def rounding(self) -> float:
        """How far rounding may move a sum of squared singular values, relative to norm^2."""
        assert self.survey is not None
        runs = self.geometry.runs
        rotations = self.shape[0] / len(runs) / self.geometry.block + math.log2(len(runs))
        growth = 1 + (self.survey.cancelled / self.norm) ** 2 if self.norm else 1
        # The sums inside a product or a QR run along a whole block. Their errors do not average
        # out where the terms are alike, as in data that repeat or drift.
        longest = max(self.geometry.block, min(self.shape[1], _LONGEST_SUM))
        roundings = 6 + 2 * math.sqrt(rotations) + math.sqrt(longest) / 4
        return linalg.epsilon(self.dtype) * roundings * growth

    def _questions(self) -> Questions | None:
        return self.questions if self.survey is None else None

    def _product(self, result: Partial) -> Array:
        product = super()._product(result)
        if self.ones and self.scale is None and result.weight is not None:
            assert self.mean is not None
            left_over = np.nan_to_num(self.mean - result.shift).astype(self.dtype)
            product -= np.outer(result.weight, left_over)
        return product

    def run(self, work: Work, signature: str | None, verify: Verifier | None = None) -> Partial:
        def both(result: Partial) -> None:
            self._verify(result)
            if verify:
                verify(result)

        most = f" of {self.most_passes}" if self.most_passes else ""
        self.label = f"pass {self.passes + 1}{most}"
        try:
            result = super().run(replace(work, inputs=self._lazy_inputs()), signature, both)
        except InputError:
            self.operator._check_unchanged()  # a file that is being rewritten fails in many ways
            raise
        self.bytes_read += result.tally.nbytes
        if self.job.replayed:
            self.resumed += 1
        else:
            self.operator.passes += 1
            self.operator.bytes_read += result.tally.nbytes
        if (
            self.passes == 1
            and result.tally.unwritten
            and self.view.source.traits.unwritten is None
        ):
            self.notes.append(unwritten_note(result.tally.unwritten))
            warn(f"{self.name}: {self.notes[-1]}", InputWarning)
        if result.survey:
            self._learn(result.survey)
        return result

    def _learn(self, survey: Survey) -> None:
        self.survey = survey
        news = self.questions.whole_columns and self.missing is None
        if news and survey.missing is not None and survey.missing.any():
            self.missing = survey.missing
            total, gone = len(survey.missing), int(survey.missing.sum())
            if gone == total:
                raise InputError(f"every value of {self.name} is missing; check the array's name")
            self.notes.append(
                f"{total - gone} of {total} columns used: {count(gone, 'column')} missing in "
                "every row, left out and returned as NaN"
            )
        if self.questions.center:
            self.mean = survey.mean
        self.columns = Columns.standardise(self.dtype, self.mean, self.scale, self.missing)
        if self.ones and self.scale is None:  # the column of ones takes out what is left
            self.columns = replace(self.columns, rest=None)

    def _verify(self, result: Partial) -> None:
        self.operator._check_unchanged()
        if self._checksum not in (None, result.tally.checksum):
            if self.job.journal and self.job.replayed:
                raise self.job.journal.refuse("was made from other data")
            raise self.operator._changed()
        self._checksum = result.tally.checksum

    def _lazy_inputs(self) -> tuple[dict[Any, Any], list[Any]] | None:
        if (array := self.view.source.dask_array()) is None:
            return None
        from dask.core import flatten

        # One chunk a run. Rechunking in the same graph computes what chunks share only once.
        axis = self.view.axis
        sizes = tuple(filter(None, array.chunks[axis]))
        array = array.rechunk({i: sizes if i == axis else -1 for i in range(array.ndim)})
        keys = list(flatten(array.__dask_keys__()))
        return dict(array.__dask_optimize__(array.__dask_graph__(), keys)), keys


def _geometry(plan: Plan, view: View) -> Geometry:
    return Geometry(plan.runs, view.width, plan.block, plan.tile, view.transposed, view.row_bytes)


def _staged(job: Job, view: View) -> View:
    """Data that lives in this process reaches a cluster through the shared scratch folder."""
    source = view.source
    nbytes = math.prod(source.shape) * source.dtype.itemsize
    path = os.path.join(job.folder("input", nbytes), "values")
    target, buffers = Filed(path, source.shape, source.dtype.str), Buffers()
    step = source.grain[0] * max(1, 2**24 * source.shape[0] // (nbytes * source.grain[0]))
    with writing(path), open(path, "wb") as file:
        for part in split(0, source.shape[0], step):
            box: Box = along(source.shape, 0, part)
            target.write(file, box, source.read(box, buffers))
    copy = RawSource(Location(path), 0, source.shape, source.dtype)
    copy.traits.format = "scratch"
    return View(copy, view.stack.frame_axis, transposed=view.transposed)
