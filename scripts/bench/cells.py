"""Generates counts like those of single cells, and writes them as anndata would."""

import h5py
import numpy as np
from scipy import sparse

_TYPES, _PROGRAMS = 80, 40
_TABLE = 2**20  # a molecule's gene is looked up among so many
_CHUNK = 2**18
_ROWS = 4096


def counts(cells, genes, molecules, seed=0):
    """Blocks of rows as CSR. Each cell draws about so many molecules at the rates of its type.

    The types mix a few gene programs of falling strength, so the 50th component lies near the
    noise, as it does in real data. The depths of the cells span two orders of magnitude.
    """
    rng = np.random.default_rng(seed)
    programs = rng.standard_normal((_PROGRAMS, genes)) * (rng.random((_PROGRAMS, genes)) < 0.2)
    mixes = rng.standard_normal((_TYPES, _PROGRAMS)) * np.arange(1, _PROGRAMS + 1) ** -0.5
    rates = np.exp(rng.normal(0, 1.3, genes) + 0.8 * mixes @ programs).cumsum(axis=1)
    places = (np.arange(_TABLE) + 0.5) / _TABLE
    tables = np.stack([np.searchsorted(each / each[-1], places).astype("u2") for each in rates])
    shares = rng.dirichlet(np.ones(_TYPES))
    for start in range(0, cells, _ROWS):
        rows = min(_ROWS, cells - start)
        depths = rng.poisson(molecules * rng.lognormal(-0.25, 0.7, rows))
        types = rng.choice(_TYPES, rows, p=shares)
        keys = np.concatenate(
            [
                tables[kind].take(np.sort(rng.integers(_TABLE, size=depth, dtype="u4")))
                + np.uint32(row << 16)
                for row, (kind, depth) in enumerate(zip(types, depths, strict=True))
            ]
        )
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        data, keys = np.diff(firsts, append=len(keys)).astype("f4"), keys[firsts]
        indptr = np.searchsorted(keys, np.arange(rows + 1, dtype="u4") << 16).astype("i4")
        yield sparse.csr_array((data, (keys & 0xFFFF).astype("i4"), indptr), (rows, genes))


def normalised(block, total=1e4):
    sums = np.maximum(block.sum(axis=1), 1)
    block.data *= np.repeat((total / sums).astype("f4"), np.diff(block.indptr))
    return block


def logged(block):
    block.data = np.log1p(normalised(block).data)
    return block


def write(path, blocks, shape, *, layout="csr", index="i4", **options):
    draft = path.with_name("draft.h5ad")
    with h5py.File(draft, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{layout}_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"] = shape
        data, indices = (
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(_CHUNK,), **options)
            for name, dtype in (("data", "f4"), ("indices", index))
        )
        lengths = [[0]]
        for block in blocks:
            for stored, values in ((data, block.data), (indices, block.indices)):
                stored.resize((len(stored) + len(values),))
                stored[len(stored) - len(values) :] = values.astype(stored.dtype)
            lengths.append(np.diff(block.indptr))
        group["indptr"] = np.concatenate(lengths).cumsum().astype(index)
        for name, pattern, length in (("obs", "{:016d}-1", shape[0]), ("var", "G{}", shape[1])):
            table = file.create_group(name)
            table.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.2.0"})
            table.attrs.update({"_index": "_index", "column-order": np.empty(0)})
            names = np.array(list(map(pattern.format, range(length))), h5py.string_dtype())
            stored = table.create_dataset("_index", data=names)
            stored.attrs.update({"encoding-type": "string-array", "encoding-version": "0.2.0"})
    draft.rename(path)


def stored_blocks(path):
    """The rows of a CSR file again, through h5py alone."""
    with h5py.File(path) as file:
        group = file["X"]
        indptr, genes = group["indptr"][:], group.attrs["shape"][1]
        for start in range(0, len(indptr) - 1, _ROWS):
            ends = indptr[start : start + _ROWS + 1]
            data, indices = (group[name][ends[0] : ends[-1]] for name in ("data", "indices"))
            parts = data, indices.astype("i4"), (ends - ends[0]).astype("i4")
            yield sparse.csr_array(parts, (len(ends) - 1, genes))
