"""The examples in the manual and in the docstrings run."""

import doctest
import re
import shlex
from importlib import import_module

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_examples_and_links(page, cli, tmp_path, monkeypatch):
    """Blocks marked `console` or `py` need an install or a cluster, and are not run."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    opening = EXAMPLE.search((ROOT / "docs/svd.md").read_text())
    for language, code in [opening.groups()] * (page.name != "svd.md") + EXAMPLE.findall(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.splitlines():
            command, *arguments = shlex.split(line, comments=True)
            assert command == "streamsor"
            cli(*arguments)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            assert re.search(f"^#+ {anchor.replace('-', '.')}$", linked.read_text(), re.I | re.M)


@pytest.mark.parametrize("name", ["open", "svd.call", "robust.call"])
def test_docstrings(name):
    outcome = doctest.testmod(import_module(f"streamsor.api.{name}"))
    assert outcome.attempted and not outcome.failed
