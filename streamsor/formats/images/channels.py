"""Notices files that belong to several channels, which a microscope often writes side by side."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Sequence

from streamsor.common.text import printable

_NUMBER = re.compile(r"([0-9]+)")
# The words that come before a channel's number. A single letter is weaker evidence than a word.
_WORD = re.compile(r"(ch|chn|chan|channel|cam|camera)[-_ ]?$", re.IGNORECASE)
_LETTER = re.compile(r"(^|[^a-z])[cw]$", re.IGNORECASE)
_MOST_CHANNELS = 8


def channel_notes(paths: Sequence[str]) -> tuple[str, ...]:
    """A doubt that shows the glob for each channel, if the names seem to be of several."""
    folders = {os.path.dirname(path) for path in paths}
    names = [_NUMBER.split(os.path.basename(path)) for path in paths]
    groups = _by_number(names) or _by_words(names)
    if len(folders) > 1 or not groups:
        return ()
    [folder] = folders
    globs = " or ".join(f"'{printable(os.path.join(folder, _glob(g)))}'" for g in groups[:2])
    return (
        f"the files seem to be of {len(groups)} channels, and all are taken as frames of one. To "
        f"use a single channel, pass a glob such as {globs}",
    )


Name = list[str]  # text and numbers in turn


def _by_number(names: list[Name]) -> list[list[Name]]:
    """Names such as Ch1_0001 and Ch2_0001."""
    for place in range(1, min(map(len, names)), 2):
        before = names[0][place - 1]
        if not (_WORD.search(before) or _LETTER.search(before)):
            continue
        groups = defaultdict(list)
        for name in names:
            groups[name[place]].append(name)
        is_series = _WORD.search(before) or len(names) >= 2 * len(groups)
        if is_series and 1 < len(groups) <= _MOST_CHANNELS:
            return list(groups.values())
    return []


def _by_words(names: list[Name]) -> list[list[Name]]:
    """Names such as green_0001 and red_0001: other words, with nearly the same numbers."""
    groups = defaultdict(list)
    for name in names:
        groups[tuple(name[::2])].append(name)
    if not 1 < len(groups) <= _MOST_CHANNELS:
        return []
    numbers = [{tuple(name[1::2]) for name in group} for group in groups.values()]
    shared = len(set.intersection(*numbers))
    return list(groups.values()) if shared > max(1, 0.9 * max(map(len, numbers)) - 1) else []


def _glob(group: list[Name]) -> str:
    parts = zip(*group, strict=False)
    pattern = "".join(glob.escape(each[0]) if len(set(each)) == 1 else "*" for each in parts)
    return re.sub(r"\*+", "*", pattern)
