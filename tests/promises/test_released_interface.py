"""Programs keep working: every released name, argument and flag is still there, and unchanged.

released_interface.txt was printed by scripts/release_interface.py from the last release, 9fd7864.
If this test fails, mend the product. The list is replaced only at a release.
"""

import subprocess
import sys

import pytest
from helpers import ROOT
from release_interface import parameters

# Whatever a command line could give under the first fact, it can give under the second.
WIDER = {"takes integer": "takes text", "is IN": "is IN..."}


def parse(text):
    lines = (line.split(": ", 1) for line in text.splitlines())
    return {item: set(facts.split("; ")) for item, facts in lines}


def breaches(released, today):
    """What would break a program. Each side maps an item to the set of its facts."""
    found = []
    for item, facts in released.items():
        if item not in today:
            found.append(f"{item} is gone")
        elif lost := {
            f for f in facts - today[item] - {"required"} if WIDER.get(f) not in today[item]
        }:
            found.append(f"{item} had {sorted(lost)}, and has {sorted(today[item])}")
    for item, facts in today.items():
        owner = item.partition("(")[0].strip()
        if item not in released and owner in released and "required" in facts:
            found.append(f"{item} is new and required")
    return found


def test_nothing_released_has_changed():
    script = ROOT / "scripts/release_interface.py"
    done = subprocess.run([sys.executable, script, ROOT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    released = parse((ROOT / "tests/promises/released_interface.txt").read_text())
    found = breaches(released, parse(done.stdout))
    assert not found, "\n".join(found)


def described(function):
    return {"f": {"function"}} | {item: set(facts) for item, facts in parameters("f", function)}


RELEASED = described(lambda data, k=None, *, seed=0: None)
BROKEN = {
    "removed": lambda data, k=None: None,
    "renamed": lambda data, rank=None, *, seed=0: None,
    "moved": lambda data, tol=None, k=None, *, seed=0: None,
    "keyword only": lambda data, *, k=None, seed=0: None,
    "positional only": lambda data, /, k=None, *, seed=0: None,
    "required": lambda data, k, *, seed=0: None,
    "another default": lambda data, k=None, *, seed=1: None,
    "new and required": lambda data, k=None, *, seed=0, tol: None,
}
COMPATIBLE = {
    "new and optional": lambda data, k=None, tol=None, *, seed=0, weights=None: None,
    "optional": lambda data=None, k=None, *, seed=0: None,
    "also by position": lambda data, k=None, seed=0: None,
}


@pytest.mark.parametrize("change", BROKEN)
def test_a_broken_signature_is_noticed(change):
    assert len(breaches(RELEASED, described(BROKEN[change]))) == 1


@pytest.mark.parametrize("change", COMPATIBLE)
def test_a_compatible_signature_passes(change):
    assert not breaches(RELEASED, described(COMPATIBLE[change]))


COMMAND = "svd: command\nsvd (--core): alias -c; choice exact; choice approx; default None\n"


@pytest.mark.parametrize(
    "today",
    [
        "svd: command",
        COMMAND.replace("alias -c; ", ""),
        COMMAND.replace("choice exact; ", ""),
        COMMAND.replace("default None", "required"),
        COMMAND + "svd (--tol): takes float; required",
    ],
    ids=["flag gone", "alias gone", "choice gone", "required", "new and required"],
)
def test_a_broken_command_is_noticed(today):
    assert len(breaches(parse(COMMAND), parse(today))) == 1


def test_a_new_command_may_require_an_argument():
    today = COMMAND + "join: command\njoin (argument 0): is IN; required"
    assert not breaches(parse(COMMAND), parse(today))
