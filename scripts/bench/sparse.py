"""PCA of single-cell data beside scanpy, and the whole pipeline on an atlas larger than memory."""

import contextlib
import json
import sys
import time
import warnings

import h5py
import numpy as np
import psutil
from scipy import sparse

from bench import cells
from bench.large import forget
from bench.measure import best_of, fresh, import_streamsor, table, timed

K = 50
SHAPES = [(200_000, 2000, 190), (40_000, 20_000, 2020)]  # cells, genes, and molecules in a cell
ATLAS = 2_000_000, 20_000, 1540
GENES = 2000
_PEER_TOL = 1e-2  # SciPy's solvers then stop early, and their values are still good to 0.1%
WIDEST_COVARIANCE = 5000  # beyond this, scanpy's covariance solver takes many minutes


def ours(path):
    streamsor = import_streamsor()
    streamsor.svd(sparse.eye_array(3).tocsr(), 1)
    with timed():
        result = streamsor.svd(path, K, center=True)
    return {"variances": result.explained_variance, "passes": f"{result.passes}, {result.sweeps}"}


def our_pipeline(path):
    streamsor = import_streamsor()
    streamsor.svd(sparse.eye_array(3).tocsr(), 1)
    with timed():
        steps = streamsor.open(path).normalized(1e4).log1p().top_variable(GENES)
        result = streamsor.svd(steps, K, scale=True)
    return {"variances": result.explained_variance, "passes": f"{result.passes}, {result.sweeps}"}


def scanpy_pca(path, solver, *, steps=False):
    """The matrix is in memory, and a small one has had scanpy compile its loops."""
    import scanpy as sc

    def run(data, components):
        if steps:
            sc.pp.normalize_total(data, target_sum=1e4)
            sc.pp.log1p(data)
            sc.pp.highly_variable_genes(data, n_top_genes=GENES, subset=True)
            sc.pp.scale(data, zero_center=False)  # the PCA centres, so this need not fill it in
        sc.pp.pca(data, components, svd_solver=solver)

    warnings.simplefilter("ignore")
    data = sc.read_h5ad(path)
    run(data[:300, :300].copy(), 2)
    with timed():
        run(data, K)
    return {"variances": data.uns["pca"]["variance"]}


def scanpy_pipeline(path, solver):
    return scanpy_pca(path, solver, steps=True)


def _file(inputs, shape, *, steps, layout="csr", **options):
    rows, genes, _ = shape
    name = "-".join(["cells", str(rows), layout, *options.values(), *["counts"] * steps])
    if not (path := inputs.folder / f"{name}.h5ad").exists():
        blocks = cells.counts(*shape) if steps else map(cells.logged, cells.counts(*shape))
        if layout == "csc":
            blocks = [sparse.vstack(list(blocks)).tocsc()]
        cells.write(path, blocks, (rows, genes), layout=layout, **options)
    return path


def _stored(path):
    with h5py.File(path) as file:
        return len(file["X/data"])


def beside_scanpy(inputs, repeats):
    rows = []
    for shape, steps in [*((shape, False) for shape in SHAPES), (SHAPES[1], True)]:
        own, theirs = (our_pipeline, scanpy_pipeline) if steps else (ours, scanpy_pca)
        kinds = {"CSR": {}, "CSR, gzip": {"compression": "gzip"}, "CSC": {"layout": "csc"}}
        paths = {name: _file(inputs, shape, steps=steps, **how) for name, how in kinds.items()}
        solvers = ["arpack", "covariance_eigh"][: 1 + (steps or shape[1] <= WIDEST_COVARIANCE)]
        contenders = {name: (own, path) for name, path in paths.items()}
        contenders |= {solver: (theirs, paths["CSR"], solver) for solver in solvers}
        found = best_of(contenders, repeats)
        best = min((found[solver] for solver in solvers), key=lambda run: run.seconds)
        peers = ", ".join(f"{found[solver].seconds:.1f} ({solver})" for solver in solvers)
        what = f"{shape[0]:,} x {shape[1]:,}, {_stored(paths['CSR']) / 1e6:.0f} M stored"
        for name in paths:
            run = found[name]
            apart = np.abs(run.variances / found["arpack"].variances - 1).max()
            own_cells = [f"{run.seconds:.2f} ({run.passes})", f"{run.peak / 1e6:.0f}"]
            rows.append(
                [
                    *(
                        what + ", all steps" * steps,
                        name,
                        *own_cells,
                        peers,
                        f"{best.peak / 1e6:.0f}",
                    ),
                    *(f"{best.seconds / run.seconds:.1f}x", f"{apart:.0e}"),
                ]
            )
    header = ["matrix", "file", "streamsor (passes, sweeps)", "MB", "scanpy, in memory", "MB"]
    table([*header, "our speed", "variances apart"], rows)


def _words():
    """100,000 documents of about 140 words, out of 200,000 whose frequencies follow Zipf's law."""
    rng, (documents, words) = np.random.default_rng(0), (100_000, 200_000)
    rows = np.repeat(np.arange(documents), rng.poisson(140, documents))
    ranks = (words ** rng.random(len(rows))).astype(int)
    # Half of a document's words come from its topic's own order of the vocabulary.
    topics = (200 ** rng.random(documents)).astype(int)[rows] * (rng.random(len(rows)) < 0.5)
    places = rows.astype("i4"), ((ranks + 997 * topics) % words).astype("i4")
    matrix = sparse.csr_array((np.ones(len(rows), "f4"), places), (documents, words))
    matrix.data = np.log1p(matrix.data)
    return matrix


def _few_cells():
    return sparse.vstack(list(map(cells.logged, cells.counts(3000, 2000, 190))))


def in_memory(make, tool):
    from scipy.sparse.linalg import svds
    from sklearn.decomposition import TruncatedSVD

    streamsor, matrix = import_streamsor(), make()
    streamsor.svd(sparse.eye_array(3).tocsr(), 1)
    with timed():
        if tool == "streamsor":
            values = streamsor.svd(matrix, K).s
        elif tool == "TruncatedSVD":
            values = TruncatedSVD(K, random_state=0).fit(matrix).singular_values_
        else:
            values = svds(matrix, K, solver=tool, tol=_PEER_TOL, random_state=0)[1]
    return {"values": np.sort(values), "what": f"{matrix.shape[0]:,} x {matrix.shape[1]:,}"}


def beside_scipy(repeats):
    tools, rows = ["streamsor", "arpack", "propack", "TruncatedSVD"], []
    for make in (_words, _few_cells):
        found = best_of({tool: (in_memory, make, tool) for tool in tools}, repeats)
        best = np.max([run.values for run in found.values()], axis=0)  # each is a lower bound
        said = (f"{r.seconds:.2f} ({np.max(1 - r.values / best):.0e})" for r in found.values())
        rows.append([found["streamsor"].what, *said])
    table(["matrix", *tools], rows)


def command(path, output):
    from streamsor.cli.main import main

    steps = f"--normalize 1e4 --log1p --top-variable {GENES} --scale -k {K} --memory 1GB"
    sys.argv = ["streamsor", "pca", str(path), *steps.split(), "-o", str(output), "--json"]
    sys.argv += ["--overwrite", "--scratch", str(path.parent)]
    said = output.with_suffix(".json")
    with (
        said.open("w") as file,
        contextlib.redirect_stdout(file),
        timed(),
        contextlib.suppress(SystemExit),
    ):
        main()
    fetched = psutil.Process().io_counters().read_bytes
    return {"passes": json.loads(said.read_text())["passes"], "fetched": fetched}


def _most_variable(mean, variance):
    import pandas as pd

    dispersions = pd.Series(np.log(variance / mean))
    groups = dispersions.groupby(pd.cut(np.log1p(mean), 20), observed=True)
    scores = (dispersions - groups.transform("mean")) / groups.transform("std")
    return np.sort(scores.mask(groups.transform("count") == 1, 1).nlargest(GENES).index)


def plain_loop(path):
    """The same answer from h5py, SciPy and pandas. It does not even find the scores."""
    with timed():
        rows, sums, squares = 0, 0.0, 0.0
        for block in map(cells.normalised, cells.stored_blocks(path)):
            values, genes = block.data.astype(float), block.shape[1]
            sums += np.bincount(block.indices, values, genes)
            squares += np.bincount(block.indices, values**2, genes)
            rows += block.shape[0]
        mean = sums / rows
        kept = _most_variable(mean, (squares - rows * mean**2) / (rows - 1))
        gram, sums = np.zeros((len(kept), len(kept))), 0.0
        for block in map(cells.logged, cells.stored_blocks(path)):
            dense = block[:, kept].toarray()
            gram += dense.T @ dense
            sums += dense.sum(axis=0, dtype=float)
        gram -= np.outer(sums, sums) / rows
        sizes = np.sqrt(gram.diagonal())
        variances = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[::-1][:K]
    return {"variances": variances, "kept": kept}


def atlas(inputs):
    path, output = inputs.folder / "atlas.h5ad", inputs.folder / "atlas-pca.h5ad"
    if not path.exists():
        cells.write(path, cells.counts(*ATLAS), ATLAS[:2], index="i8")
    forget(path)
    started = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        room = bytearray(2**24)
        while file.readinto(room):
            pass
    reading = time.perf_counter() - started
    forget(path)
    run = fresh(command, path, output)
    forget(path)
    peer = fresh(plain_loop, path)
    with h5py.File(output) as file:
        apart = np.abs(file["uns/pca/variance"][:] / peer.variances - 1).max()
        others = len(np.setdiff1d(np.flatnonzero(file["var/highly_variable"][:]), peer.kept))
    size = path.stat().st_size
    print(
        f"{ATLAS[0]:,} x {ATLAS[1]:,}, {_stored(path):,} stored ({size / 1e9:.1f} GB), budget 1GB: "
        f"{run.passes} passes ({run.fetched / size:.2f} times the file from the disk) in "
        f"{run.seconds:.0f} s with its output, peak {run.peak / 1e6:.0f} MB\n"
        f"a plain cold read {reading:.0f} s; a loop over h5py and SciPy {peer.seconds:.0f} s, with "
        f"{others} other genes, and variances {apart:.0e} apart\n"
    )
    output.unlink()
    output.with_suffix(".json").unlink()


def run(inputs, arguments):
    parts = arguments.only or ["scanpy", "scipy", "atlas"]
    if "scanpy" in parts:
        beside_scanpy(inputs, arguments.repeats)
    if "scipy" in parts:
        beside_scipy(arguments.repeats)
    if "atlas" in parts:
        atlas(inputs)
