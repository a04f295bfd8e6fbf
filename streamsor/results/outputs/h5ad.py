"""AnnData as an output. It is HDF5 in which every group and dataset says what it stands for."""

from typing import TYPE_CHECKING

from streamsor.common.labels import CELLS, GENES
from streamsor.results.outputs.hdf5 import lay_out, new_file
from streamsor.results.outputs.sink import Draft, Sink

if TYPE_CHECKING:
    import h5py

INDEX = "_index"  # the column that names a table's rows


def create_h5ad(draft: Draft) -> dict[str, Sink]:
    import h5py

    sinks: dict[str, Sink] = {}
    with new_file(draft) as file:
        file.attrs.update(draft.attrs)
        _mark(file, "anndata", "0.1.0")
        for name, dataset in draft.datasets.items():
            values = dataset.values
            sinks |= lay_out(file, draft, name, values.dtype)
            if values.dtype.kind == "U":
                _mark(file[name], "string-array" if values.ndim else "string", "0.2.0")
            else:
                _mark(file[name], "array" if values.ndim else "numeric-scalar", "0.2.0")
            while name := name.rpartition("/")[0]:
                _mark(file[name], "dict", "0.1.0")
        for table in (CELLS, GENES):
            _mark(file[table], "dataframe", "0.2.0")
            places = (name.partition("/") for name in draft.datasets)
            columns = [name for group, _, name in places if group == table and name != INDEX]
            file[table].attrs[INDEX] = INDEX
            file[table].attrs.create("column-order", columns, dtype=h5py.string_dtype())
    return sinks


def _mark(item: "h5py.HLObject", kind: str, version: str) -> None:
    item.attrs.update({"encoding-type": kind, "encoding-version": version})
