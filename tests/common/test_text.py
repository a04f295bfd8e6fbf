"""Sizes as people write them."""

import pytest

import streamsor
from streamsor.common.text import format_size, parse_size


@pytest.mark.parametrize(
    ("text", "nbytes"),
    [
        ("400MB", 4e8),
        ("1.5 gb", 1.5e9),
        ("2GiB", 2**31),
        ("64k", 64000),
        (" 1e6 ", 1e6),
        (5000, 5000),
    ],
)
def test_sizes(text, nbytes):
    assert parse_size(text) == nbytes
    assert nbytes + 1 <= parse_size(format_size(nbytes + 1)) < 1.011 * nbytes


@pytest.mark.parametrize(
    "text", ["", "GB", "-1GB", "1,5GB", "1.2.3MB", ".", "0", True, float("inf")]
)
def test_bad_sizes(text):
    with pytest.raises(streamsor.InputError):
        parse_size(text)
