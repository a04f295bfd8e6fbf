"""Puts steps on a source, whose frames lie along axis 0. A sparse one stays so if it can."""

from collections.abc import Sequence

from streamsor.common.types import Array
from streamsor.matrix.needs import Need, RowSums
from streamsor.matrix.sparse.stepped import SparseStepped
from streamsor.matrix.steps.entrywise import EntrywiseStep, packed
from streamsor.matrix.steps.log1p import Expm1, Log1p, Log1pAndBack
from streamsor.matrix.steps.normalized import Normalized, NormalizedAcross
from streamsor.matrix.steps.step import Step
from streamsor.matrix.steps.stepped import Stepped
from streamsor.sources.source import Source
from streamsor.sources.sparse.source import SparseSource


def with_step(source: Source, step: Step) -> tuple[Source, tuple[Need, ...]]:
    """The source after the step, and what the step needs to know first."""
    needs: tuple[Need, ...] = ()
    if isinstance(step, Normalized) and isinstance(source, SparseSource) and source.axis:
        step = NormalizedAcross(total=step.total, without=step.without)
        needs = (RowSums(parts=((source, step),)),)
    inner, steps = _apart(source)
    return _stepped(inner, [*steps, step]), needs


def before_logarithm(source: Source, masked: Array | None) -> Source:
    """The source after expm1, which costs nothing if its last step was log1p."""
    inner, steps = _apart(source)
    if steps and type(last := steps[-1]) is Log1p:
        return _stepped(inner, [*steps[:-1], Log1pAndBack(without=last.without)])
    return _stepped(inner, [*steps, Expm1(without=packed(masked))])


def _apart(source: Source) -> tuple[Source, Sequence[Step]]:
    """Steps that follow each other are made together, while the values are in the cache."""
    if isinstance(source, Stepped | SparseStepped):
        return source.inner, source.steps
    return source, ()


def _stepped(inner: Source, steps: Sequence[Step]) -> Source:
    if not isinstance(inner, SparseSource):
        return Stepped(inner, steps)
    entrywise: list[EntrywiseStep] = []
    for step in steps:
        if not isinstance(step, EntrywiseStep):
            break
        entrywise.append(step)
    sparse = SparseStepped(inner, entrywise) if entrywise else inner
    return Stepped(sparse, others) if (others := steps[len(entrywise) :]) else sparse
