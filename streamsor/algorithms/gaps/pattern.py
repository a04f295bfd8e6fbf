"""How far the gaps are from evenly scattered, judged from those of a sample of the rows.

Rows and columns are the two sides of a graph, with an edge for each value. Its second singular
value is near 0 if many short paths link every row to every column, and 1 if the graph falls apart.
One block of gaps over shares a and b of the two sides gives sqrt(a b).
"""

import math

import numpy as np

from streamsor.common.types import Array, split

IN_BLOCKS = 0.45  # from here on, fits go astray in the gaps unless they take care
APART = 0.97  # and from here on, nothing ties some rows to some columns
_CHANCE = 1.3  # evenly scattered gaps stay below this many times their usual figure
_STRIP = 2**12


def blockiness(gaps: Array, counted: Array) -> float:
    """That second singular value, or 0 if chance could explain it. `counted` marks columns."""
    present = ~gaps & counted
    present = present[present.any(axis=1)]
    if len(present) < 2:
        return 0.0
    in_row, in_column = present.sum(axis=1), present.sum(axis=0, dtype=np.int32)
    gram = np.zeros((len(present), len(present)))
    for strip in split(0, len(counted), _STRIP):
        part = present[:, strip] / np.sqrt(np.maximum(in_column[strip], 1))
        gram += part @ part.T
    second = math.sqrt(max(np.linalg.eigvalsh(gram / np.sqrt(np.outer(in_row, in_row)))[-2], 0))
    rows, columns = len(present), int(counted.sum())
    odds = rows * columns / in_row.sum() - 1
    return second if second > _CHANCE * math.sqrt(odds) * (rows**-0.5 + columns**-0.5) else 0.0
