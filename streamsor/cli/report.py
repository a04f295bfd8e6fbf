"""What the commands print. Text from a file goes through `say`, which escapes it.

The library is imported inside the functions that need it, so that --help does not wait for NumPy.
"""

import json
import math
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from streamsor.common.text import count, format_shape, format_size, printable

if TYPE_CHECKING:
    from streamsor.api.robust.result import RpcaResult
    from streamsor.api.svd.result import SvdResult
    from streamsor.common.types import DType
    from streamsor.matrix.operator import Operator

_SHOWN_VALUES = 6
_LARGE = 10**8  # bytes
_OUTCOMES = {True: ", converged", False: ", not converged", None: ""}
_KEPT_PASSES = 16  # Krylov restarts after this many, so with room for them it needs no scratch
_STARTS = {"gram": "the Gram matrix", "learning": "a learning pass", "random": "a random start"}
_ERROR_WORDS = {"exact": "", "estimate": "about ", "below_rounding": "below rounding, at most "}


def say(text: str = "", *, out: bool = False) -> None:
    print(printable(text), file=sys.stdout if out else sys.stderr, flush=True)


def _print_json(values: dict[str, Any]) -> None:
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }
    print(json.dumps(finite))


def _matrix_line(
    *,
    dataset: str | None,
    shape: Sequence[int],
    dtype: str,
    axis: int | Sequence[int],
    matrix: Sequence[int],
) -> str:
    array = f"array '{dataset}'" if dataset else "array"
    axes = f"axis {axis}" if isinstance(axis, int) else f"axes {','.join(map(str, axis))}"
    return f"{array}: {format_shape(shape)} {dtype}, frame {axes}, matrix {format_shape(matrix)}"


def input_summary(operator: "Operator") -> None:
    from streamsor.matrix.operator import view_of

    view = view_of(operator)
    traits = view.source.traits
    say(f"{view.source.name} ({traits.format}{f', {traits.joined}' if traits.joined else ''})")
    line = _matrix_line(
        dataset=operator.dataset,
        shape=view.framing.shape,
        dtype=operator.dtype.name,
        axis=operator.frame_axis,
        matrix=operator.shape,
    )
    say(line)
    for note in operator.notes:
        say(f"warning: {note}")


def wrote(path: str, shape: Sequence[int], dtype: "DType") -> None:
    say(f"wrote {path}: {format_shape(shape)} {dtype.name}")


def size_hint(output: str) -> None:
    """Say how to keep a split small, if the file that was written by default is large."""
    if (
        output.lower().endswith((".h5", ".hdf5", ".nc"))
        and (size := os.path.getsize(output)) > _LARGE
    ):
        say(f"{output} takes {format_size(size)}. For less, give --parts mask, or -o mask.mkv")


def result_summary(
    result: "SvdResult | RpcaResult",
    *,
    output: str,
    seconds: float,
    as_json: bool,
    said: Sequence[str] = (),
    fitted: bool = True,
) -> None:
    """`said` are the notes that were already shown when the input was opened.

    A result is not `fitted` if it is that of new frames against a known background.
    """
    from streamsor.api.svd.result import SvdResult
    from streamsor.results.record import scalars

    for note in result.notes:
        if note not in said:
            say(f"warning: {note}")
    reads = f"{count(result.passes, 'pass')} ({format_size(result.bytes_read)})"
    if isinstance(result, SvdResult):
        _svd_summary(result, reads, seconds)
    else:
        _split_summary(result, reads, seconds, fitted=fitted)
    say(f"wrote {output}")
    if as_json:
        more = {"s": result.s.tolist(), "output": output, "seconds": seconds}
        if isinstance(result, SvdResult):
            more["explained_variance_ratio"] = result.explained_variance_ratio.tolist()
        _print_json(scalars(result) | more)


def _svd_summary(result: "SvdResult", reads: str, seconds: float) -> None:
    resumed = f", {result.resumed_passes} from the checkpoint" if result.resumed_passes else ""
    if result.options["cache"]:
        resumed += f", {count(result.sweeps, 'sweep')} with a kept copy"
    how = result.method
    if result.method == "krylov":
        how += f" from {_STARTS[result.options['start']]}"
    if result.missing_share:
        how = f"a fit around gaps in {100 * result.missing_share:.3g}% of the entries"
    outcome = _OUTCOMES[result.converged]
    say(f"rank {result.rank} by {how}: {reads}{resumed}, {seconds:.1f} s{outcome}")
    shown = [f"{value:.7g}" for value in result.s]
    if len(shown) > _SHOWN_VALUES:
        shown[_SHOWN_VALUES - 1 : -1] = ["..."]
    say(f"singular values: {' '.join(shown)}")
    line = f"relative error: {_ERROR_WORDS[result.error_kind]}{result.relative_error:.4g}"
    explained = f"; variance explained: {result.explained_variance_ratio.sum():.2%}"
    if result.missing_share:
        line += " at the observed entries"
        explained += " of an estimate for the complete data"
    say(line + (explained if result.mean is not None else ""))
    if result.mean is not None:
        shares = [f"{share:.2%}" for share in result.explained_variance_ratio[:_SHOWN_VALUES]]
        say(f"shares of the variance: {' '.join(shares)}{' ...' * (result.rank > _SHOWN_VALUES)}")
    if result.held_out_error is not None:
        say(
            f"rms error at held-out entries: {result.held_out_error:.4g}; with the columns' means "
            f"instead: {result.held_out_error_of_means:.4g}"
        )


def _split_summary(result: "RpcaResult", reads: str, seconds: float, *, fitted: bool) -> None:
    from streamsor.results.robust import is_background

    if fitted and is_background(result):
        stretches = result.options["stretches"]
        starts = ", ".join(str(each["frames"][0]) for each in stretches[:_SHOWN_VALUES])
        more = ", ..." * (len(stretches) > _SHOWN_VALUES)
        cut = (
            f" in {len(stretches)} stretches (from frames {starts}{more})" if stretches[1:] else ""
        )
        say(f"background of rank {result.rank}{cut}: {reads}, {seconds:.1f} s")
    elif fitted:
        resumed = result.resumed_iterations
        say(
            f"rank {result.rank} after {count(result.iterations, 'iteration')}"
            f"{f' ({resumed} from the checkpoint)' if resumed else ''}: residual "
            f"{result.residual:.2g}, {seconds:.1f} s{_OUTCOMES[result.converged]}"
        )
        say(f"{reads} over the source, {count(result.sweeps, 'sweep')} over its copy")
    else:  # new frames were split against a known background
        shape = format_shape(result.shape)
        say(f"split {shape} against rank {result.rank}: {reads}, {seconds:.1f} s")
    say(f"mask threshold: {result.threshold:.4g}")


def error_summary(error: dict[str, float], as_json: bool) -> None:
    if as_json:
        _print_json(error)
        return
    say(
        f"Frobenius error: {error['frobenius']:.7g} (relative: {error['relative_error']:.7g})",
        out=True,
    )
    say(f"spectral error: about {error['spectral']:.4g} (an estimate from below)", out=True)


def file_summary(info: dict[str, Any], as_json: bool) -> None:
    if as_json:
        _print_json(info)
        return
    lines = [f"{info['source']} ({info['format']})"]
    for array in info["arrays"]:
        if array["name"] and array["description"].split()[0] != "scalar":
            problem = f"  ({array['problem'].partition(';')[0]})" if array["problem"] else ""
            lines.append(f"  {array['name']}  {array['description']}{problem}")
    lines += [info["problem"]] if "problem" in info else _chosen_lines(info)
    for line in lines:
        say(line, out=True)


def _copy_words(plan: dict[str, Any]) -> str:
    sizes = {"in memory": plan["copy_memory_bytes"], "in scratch": plan["copy_scratch_bytes"]}
    places = [f"{format_size(size)} {place}" for place, size in sizes.items() if size]
    return f"keeps a copy: {' and '.join(places)}" if places else "keeps no copy"


def _chosen_lines(info: dict[str, Any]) -> list[str]:
    plan = info["plan"]
    matrix = _matrix_line(
        dataset=info["dataset"],
        shape=info["input_shape"],
        dtype=info["dtype"],
        axis=info["frame_axis"],
        matrix=info["shape"],
    )
    band = count(plan["band"], plan["streams"].removesuffix("s"))
    kept = plan["passes_in_memory"]
    spill = f"to scratch after {count(kept, 'pass')}" if kept < _KEPT_PASSES else "kept in memory"
    scratch = plan.get("rpca_scratch_bytes")
    rpca = f"{format_size(scratch)} of scratch" if scratch else "all in memory"
    return [
        matrix,
        *(
            [f"axes: {', '.join(name or '?' for name in info['dims'])}"]
            if any(info["dims"])
            else []
        ),
        f"layout: {info['layout']}",
        *(f"warning: {note}" for note in info["notes"]),
        f"plan for k={plan['k']} in {plan['dtype']}, "
        f"with a budget of {format_size(plan['memory'])}:",
        f"  svd starts from {_STARTS[plan['start']]}, and {_copy_words(plan)}",
        f"  {count(plan['workers'], 'worker')}, reading {band} at a time "
        f"and multiplying blocks of {plan['block']}",
        f"  products by {plan['products']}",
        f"  working memory {format_size(plan['working_bytes'])}; bases of "
        f"{format_size(plan['basis_bytes'])} a pass, {spill}",
        f"  rpca: {plan.get('rpca_problem') or rpca}",
    ]
