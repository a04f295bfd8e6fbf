"""What the methods of both results share: the budget, the output, and saving."""

from streamsor.api.arguments import checked_output, checked_settings
from streamsor.api.delivery import Parts, deliver
from streamsor.common.types import Path, Size
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator, input_files
from streamsor.results.outputs.output import Output
from streamsor.results.record import Record, backing_of


def settings_for(
    record: Record,
    *,
    memory: Size | None = None,
    workers: int | None = None,
    scratch: Path | None = None,
    progress: bool = False,
) -> Settings:
    """The default budget is the one that the record was made or loaded with."""
    memory = backing_of(record).memory if memory is None else memory
    return checked_settings(memory=memory, workers=workers, scratch=scratch, progress=progress)


def output_for(
    record: Record,
    operator: Operator | None,
    path: Path | None,
    *,
    overwrite: bool,
    settings: Settings,
) -> Output | None:
    """`checked_output`, with both the record's files and the operator's counted as inputs."""
    inputs = backing_of(record).inputs + (input_files(operator) if operator else ())
    return checked_output(path, overwrite=overwrite, inputs=inputs, settings=settings)


def save(
    record: Record, path: Path, *, overwrite: bool, parts: Parts, progress: bool = False
) -> None:
    settings = settings_for(record, progress=progress)
    output = output_for(record, None, path, overwrite=overwrite, settings=settings)
    assert output is not None
    with start(settings) as job:
        deliver(job, output, record, parts)
