"""What the commands print. Text from a file goes through `say`, which escapes it."""

import json
import math
import sys
from typing import Any

from streamsor.common.text import count, format_shape, format_size, printable

_SHOWN_VALUES = 6
_ERROR_WORDS = {"exact": "", "estimate": "about ", "below_rounding": "below rounding, at most "}


def say(text: str = "", *, out: bool = False) -> None:
    print(printable(text), file=sys.stdout if out else sys.stderr, flush=True)


def _print_json(values: dict[str, Any]) -> None:
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }
    print(json.dumps(finite))


def _matrix_line(dataset: Any, shape: Any, dtype: str, axis: int, matrix: Any) -> str:
    array = f"array '{dataset}'" if dataset else "array"
    return (
        f"{array}: {format_shape(shape)} {dtype}, frame axis {axis}, matrix {format_shape(matrix)}"
    )


def input_summary(operator: Any) -> None:
    source = operator._view.source
    say(f"{source.name} ({source.traits.format})")
    details = source.shape, operator.dtype.name, operator.frame_axis, operator.shape
    say(_matrix_line(operator.dataset, *details))
    for note in operator.notes:
        say(f"warning: {note}")


def wrote(path: str, shape: Any, dtype: Any) -> None:
    say(f"wrote {path}: {format_shape(shape)} {dtype.name}")


def result_summary(
    result: Any, said: list[str], output: str, seconds: float, as_json: bool
) -> None:
    for note in result.notes:
        if note not in said:
            say(f"warning: {note}")
    reads = f"{count(result.passes, 'pass')} ({format_size(result.bytes_read)})"
    outcome = {True: ", converged", False: ", not converged", None: ""}[result.converged]
    if result.kind == "svd":
        resumed = f", {result.resumed_passes} from the checkpoint" if result.resumed_passes else ""
        say(f"rank {result.rank} by {result.method}: {reads}{resumed}, {seconds:.1f} s{outcome}")
        shown = [f"{value:.7g}" for value in result.s]
        if len(shown) > _SHOWN_VALUES:
            shown[_SHOWN_VALUES - 1 : -1] = ["..."]
        say(f"singular values: {' '.join(shown)}")
        line = f"relative error: {_ERROR_WORDS[result.error_kind]}{result.relative_error:.4g}"
        explained = f"; variance explained: {result.explained_variance_ratio.sum():.2%}"
        say(line + (explained if result.mean is not None else ""))
    elif result.sweeps:
        again = result.resumed_iterations
        say(
            f"rank {result.rank} after {count(result.iterations, 'iteration')}"
            f"{f' ({again} from the checkpoint)' if again else ''}: residual "
            f"{result.residual:.2g}, {seconds:.1f} s{outcome}"
        )
        say(f"{reads} over the source, {count(result.sweeps, 'sweep')} over its copy")
    else:
        say(
            f"split {format_shape(result.shape)} against rank {result.rank}: "
            f"{reads}, {seconds:.1f} s"
        )
    if result.kind == "rpca":
        say(f"mask threshold: {result.threshold:.4g}")
    say(f"wrote {output}")
    if as_json:
        _print_json(
            result._scalars() | {"s": result.s.tolist(), "output": output, "seconds": seconds}
        )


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


def _chosen_lines(info: dict[str, Any]) -> list[str]:
    plan = info["plan"]
    details = info["input_shape"], info["dtype"], info["frame_axis"], info["shape"]
    band = count(plan["band"], plan["streams"].removesuffix("s"))
    kept = plan["passes_in_memory"]
    spill = f"to scratch after {count(kept, 'pass')}" if kept < 16 else "kept in memory"
    scratch = plan.get("rpca_scratch_bytes")
    return [
        _matrix_line(info["dataset"], *details),
        f"layout: {info['layout']}",
        *(f"warning: {note}" for note in info["notes"]),
        f"plan for k={plan['k']} in {plan['dtype']}, "
        f"with a budget of {format_size(plan['memory'])}:",
        f"  {count(plan['workers'], 'worker')}, reading {band} at a time "
        f"and multiplying blocks of {plan['block']}",
        f"  products by {plan['products']}",
        f"  working memory {format_size(plan['working_bytes'])}; bases of "
        f"{format_size(plan['basis_bytes'])} a pass, {spill}",
        "  rpca: " + (
            plan.get("rpca_problem")
            or (f"{format_size(scratch)} of scratch" if scratch else "all in memory")
        ),
    ]  # fmt: skip
