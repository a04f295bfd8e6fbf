"""A NumPy file of the part's own shape and dtype."""

import numpy as np

from streamsor.engine.disk.writing import require_space
from streamsor.results.exports.pieces import Maker, arranged
from streamsor.results.labelled import Labelled
from streamsor.results.outputs.output import REMEDY, Output


def write(maker: Maker, output: Output, path: str, part: Labelled) -> list[str]:
    values = arranged(part, range(part.values.ndim))
    require_space(output.folder, values.nbytes, output.name, REMEDY)
    header = {
        "descr": np.lib.format.dtype_to_descr(values.dtype),
        "fortran_order": False,
        "shape": tuple(map(int, values.shape)),
    }
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
    maker.fill(path, offset, values, values.dtype)
    return []
