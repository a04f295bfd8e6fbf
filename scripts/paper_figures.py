"""Redraws the paper's figures, and prints our figures beside its plotted ones.

python scripts/paper_figures.py [FOLDER]        (default: docs/figures)
"""

import sys
from collections import namedtuple
from functools import cache
from pathlib import Path

import numpy as np

import streamsor
from streamsor import matrices, theory

RANKS = {"noisy": 20, "polynomial": 10}
METHODS = {
    "R-SVD": {"method": "rsvd", "schedule": "paper"},
    "TSR-SVD": {"method": "tsr", "core": "exact"},
    "SOR-SVD": {"method": "sor", "core": "approx", "schedule": "paper"},
}
SEEDS = 10

# Points of the paper's plots (Kaloorazi and de Lamare), from the tables in its source.
Curve = namedtuple("Curve", "matrix method q plotted")
CURVES = [
    Curve("noisy", "R-SVD", 0, {22: 2.7192, 30: 2.2925, 38: 2.1085, 50: 1.9112}),
    Curve("noisy", "TSR-SVD", 0, {22: 3.4104, 30: 2.8437, 38: 2.4701, 50: 2.1946}),
    Curve("noisy", "SOR-SVD", 0, {22: 2.7388, 30: 2.3123, 38: 2.0469, 50: 1.9122}),
    *(Curve("noisy", method, 2, {22: 1.5291, 38: 1.5291}) for method in METHODS),
    Curve("polynomial", "R-SVD", 0, {14: 0.40463, 18: 0.37174, 30: 0.34325, 38: 0.33129}),
    Curve("polynomial", "TSR-SVD", 0, {14: 0.46993, 18: 0.44241, 30: 0.37026, 38: 0.34932}),
    Curve("polynomial", "SOR-SVD", 0, {14: 0.39631, 18: 0.40253, 30: 0.34811, 38: 0.33171}),
    Curve("polynomial", "R-SVD", 2, {14: 0.30759, 18: 0.30690, 30: 0.30687}),
    Curve("polynomial", "TSR-SVD", 2, {14: 0.30786, 18: 0.30710, 30: 0.30687}),
    Curve("polynomial", "SOR-SVD", 2, {14: 0.30737, 18: 0.30689, 30: 0.30687}),
]
# The tenth singular value of the polynomial matrix, by method and q.
PLOTTED_VALUES = {
    ("R-SVD", 0): 0.08029,
    ("TSR-SVD", 0): 0.05650,
    ("SOR-SVD", 0): 0.08063,
    ("R-SVD", 2): 0.09999,
    ("TSR-SVD", 2): 0.09991,
    ("SOR-SVD", 2): 0.09998,
}
# Theorem 5 and the error, by norm and q, then by l.
PLOTTED_BOUNDS = {
    ("fro", 0): {22: (8.1125, 2.6272), 30: (6.7346, 2.2772), 38: (6.3256, 2.0212)},
    ("fro", 2): {22: (1.5315, 1.5315), 38: (1.5315, 1.5315)},
    (2, 0): {22: (6.9422, 0.92173), 30: (5.4838, 0.76848), 38: (4.5184, 0.56646)},
    (2, 2): {22: (0.097383, 0.097383), 38: (0.097383, 0.097383)},
}


@cache
def matrix(name):
    return (matrices.noisy_low_rank() if name == "noisy" else matrices.polynomial_decay())[:]


@cache
def exact(name):
    return np.linalg.svd(matrix(name))[1:]


def factor(name, method, q, columns, seed, k=None):
    k = k or RANKS[name]
    return streamsor.svd(
        matrix(name), k, oversample=columns - k, power_iters=q, seed=seed, **METHODS[method]
    )


def residual(name, result):
    return matrix(name) - (result.U * result.s) @ result.Vt


def curve_errors(curve, columns, seeds=SEEDS):
    runs = (factor(curve.matrix, curve.method, curve.q, columns, seed) for seed in range(seeds))
    return np.array([np.linalg.norm(residual(curve.matrix, result)) for result in runs])


def spread(values):
    return f"{np.mean(values):.5g} ± {np.std(values, ddof=1):.1g}"


def singular_values(grid):
    print("| s_10 of the polynomial matrix, l = 20 | q | paper | ours |\n|---|---|---|---|")
    for row, (name, columns) in zip(grid, (("noisy", 38), ("polynomial", 20)), strict=True):
        for axes, q in zip(row, (0, 2), strict=True):
            index = np.arange(1, columns + 1)
            axes.plot(index, exact(name)[0][:columns], "k", label="SVD")
            for method in METHODS:
                found = np.array(
                    [factor(name, method, q, columns, seed, columns).s for seed in range(SEEDS)]
                )
                axes.plot(index, found.mean(axis=0), ".--", label=method)
                if name == "polynomial":
                    print(
                        f"| {method} | {q} | {PLOTTED_VALUES[method, q]} | {spread(found[:, 9])} |"
                    )
            axes.set(title=f"{name}, q = {q}", xlabel="j", ylabel="singular value", yscale="log")


def errors_against_l(grid):
    print("\n| Frobenius error | method | q | l | paper | ours |\n|---|---|---|---|---|---|")
    for curve in CURVES:
        axes, k = grid[list(RANKS).index(curve.matrix), curve.q // 2], RANKS[curve.matrix]
        found = {
            columns: curve_errors(curve, columns)
            for columns in range(k + 2 + 2 * (k == 10), k + 31, 4)
        }
        mean, deviation = (
            np.array([f(each) for each in found.values()]) for f in (np.mean, np.std)
        )
        (line,) = axes.plot(list(found), mean, label=curve.method)
        axes.fill_between(list(found), mean - 2 * deviation, mean + 2 * deviation, alpha=0.15)
        axes.plot(list(curve.plotted), list(curve.plotted.values()), "o", color=line.get_color())
        axes.axhline(np.linalg.norm(exact(curve.matrix)[0][k:]), color="k", linewidth=0.8)
        axes.set(title=f"{curve.matrix}, q = {curve.q}", xlabel="l", ylabel="Frobenius error")
        axes.ticklabel_format(useOffset=False)
        for columns, plotted in curve.plotted.items():
            print(
                f"| {curve.matrix} | {curve.method} | {curve.q} | {columns} | {plotted} "
                f"| {spread(found[columns])} |"
            )


def bound_against_error(grid):
    from scipy.sparse.linalg import svds

    print("\n| norm | q | l | paper's bound | ours | paper's error | ours |\n|" + "---|" * 7)
    values, Vt = exact("noisy")
    for axes, ((norm, q), plotted) in zip(grid.flat, PLOTTED_BOUNDS.items(), strict=True):
        found = {}
        for columns in range(22, 41, 4):
            pairs = []
            for seed in range(SEEDS):
                gain = theory.amplification(
                    Vt, theory.starting_matrix(1000, columns, seed=seed), 20
                )
                left = residual("noisy", factor("noisy", "SOR-SVD", q, columns, seed))
                error = (
                    np.linalg.norm(left)
                    if norm == "fro"
                    else svds(left, 1, tol=1e-4, random_state=0)[1][0]
                )
                pairs.append((theory.error_bound(values, 20, columns, gain, q=q, norm=norm), error))
            found[columns] = np.transpose(pairs)
        for index, label in enumerate(("Theorem 5", "SOR-SVD")):
            (line,) = axes.plot(
                list(found), [pair[index].mean() for pair in found.values()], label=label
            )
            axes.plot(
                list(plotted),
                [pair[index] for pair in plotted.values()],
                "o",
                color=line.get_color(),
            )
        title = "Frobenius" if norm == "fro" else "spectral"
        axes.set(title=f"noisy, q = {q}", xlabel="l", ylabel=f"{title} error")
        for columns, (bound, error) in plotted.items():
            ours = [spread(each) for each in found[columns]]
            print(f"| {title} | {q} | {columns} | {bound} | {ours[0]} | {error} | {ours[1]} |")


def main():
    from matplotlib.figure import Figure

    folder = Path(
        sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs/figures"
    )
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (singular_values, errors_against_l, bound_against_error):
        figure = Figure(figsize=(9, 6), layout="constrained")
        grid = figure.subplots(2, 2)
        draw(grid)
        grid[0, 0].legend()
        figure.savefig(folder / f"{draw.__name__}.png", dpi=80)


if __name__ == "__main__":
    main()
