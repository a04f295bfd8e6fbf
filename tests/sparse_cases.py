"""Sparse matrices for the tests, and the steps written out on dense arrays."""

import h5py
import numpy as np
import pandas as pd
from scipy import sparse


def counts(rows, columns, seed=0, dtype="f8", depth=0.3):
    """Poisson counts in five groups, with rows of very unequal depth, and some empty lines."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(0, 1, (5, columns)) * rng.lognormal(-0.5, 1, columns)
    depths = depth * rng.lognormal(0, 1, (rows, 1))
    matrix = rng.poisson(depths * rates[rng.integers(5, size=rows)]).clip(0, 250)
    matrix[rng.random(rows) < 0.03] = 0
    matrix[:, rng.random(columns) < 0.03] = 0
    return matrix.astype(dtype)


def untidy(matrix, layout, seed=0):
    """The matrix with its indices shuffled, some entries split in two, and some zeros stored."""
    rng = np.random.default_rng(seed)
    lines = matrix if layout == "csr" else matrix.T
    line, index = np.nonzero((lines != 0) | (rng.random(lines.shape) < 0.02))
    data, twice = lines[line, index], rng.random(len(line)) < 0.1
    half = np.floor(data.real[twice] / 2).astype(data.dtype)
    data[twice] -= half
    line, index, data = np.r_[line, line[twice]], np.r_[index, index[twice]], np.r_[data, half]
    order = np.lexsort((rng.random(len(line)), line))
    indptr = np.r_[0, np.bincount(line, minlength=len(lines)).cumsum()]
    kind = sparse.csr_array if layout == "csr" else sparse.csc_array
    return kind((data[order], index[order], indptr), matrix.shape)


def write_h5ad(path, matrix, **options):
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
        for name in ("data", "indices", "indptr"):
            group.create_dataset(name, data=getattr(matrix, name), **options)
    return path


def normalized(matrix, total, kept=True):
    sums = np.sum(matrix, axis=1, keepdims=True, where=kept, dtype=float)
    return matrix * (total / np.where(sums == 0, total, sums))


def most_variable(logarithms, count):
    """The rule of Seurat, through pandas' own binning and grouping."""
    values = np.expm1(logarithms)
    mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
    mean[mean == 0] = 1e-12
    table = pd.DataFrame({"dispersion": np.log(np.where(variance > 0, variance / mean, np.nan))})
    groups = table.groupby(pd.cut(np.log1p(mean), 20), observed=True)["dispersion"]
    scores = (table.dispersion - groups.transform("mean")) / groups.transform("std")
    scores[(groups.transform("count") == 1) & table.dispersion.notna()] = 1
    scores = scores.round(9)
    return (scores >= scores.nlargest(count).min()).to_numpy()


def standardised(matrix, center=False, scale=False):
    matrix = matrix.astype(np.result_type(matrix, float))
    if center or scale:
        matrix = matrix - matrix.mean(axis=0)
    if scale:
        deviations = matrix.std(axis=0, ddof=1)
        matrix /= np.where(deviations > 0, deviations, 1)
    return matrix
