"""Writes a record as a result file. `docs/results.md` describes the format."""

import json
from collections.abc import Sequence

from streamsor.engine.runtime.job import Job
from streamsor.results.outputs import writer
from streamsor.results.outputs.output import Output
from streamsor.results.outputs.sink import Dataset
from streamsor.results.record import Record, arrays, scalars
from streamsor.results.robust import RpcaRecord, available_parts, part

JSON_FIELDS = ("options", "notes", "steps")  # an HDF5 attribute cannot hold these as they are


def save(job: Job, output: Output, record: Record, parts: Sequence[str] | None = None) -> None:
    """`parts` are those of a split to write beside its factors. Default: all that it has."""
    found = arrays(record)
    if isinstance(record, RpcaRecord):
        names = available_parts(record) if parts is None else parts
        found |= {name: part(record, name) for name in names}
    attrs = scalars(record)
    attrs |= {name: json.dumps(attrs[name]) for name in JSON_FIELDS}
    datasets = {name: Dataset(values=values) for name, values in found.items()}
    writer.write(job, output, kind=record.kind, datasets=datasets, attrs=attrs)
