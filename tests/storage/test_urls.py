"""How URLs are taken apart, joined and shown."""

import pytest

from streamsor.storage.location import Location


@pytest.mark.parametrize(
    ("url", "name", "expected"),
    [
        ("http://h/a/m.h5", "b.h5", "http://h/a/b.h5"),
        ("http://u:p@h:1/a/m.h5?t=x/y", "../b c#%.h5", "http://u:p@h:1/b%20c%23%25.h5?t=x/y"),
        ("http://[::1]:8/m.h5", "../../b.h5", "http://[::1]:8/b.h5"),
        ("http://h/a/m.h5", "/d/b.h5", "http://h/d/b.h5"),
        ("s3://bucket/a/m.h5?versionId=3", "../../b c.h5", "s3://bucket/b c.h5"),
        ("simplecache::http://h/a/m.h5?t=1", "./b.h5", "simplecache::http://h/a/b.h5?t=1"),
        ("zip://a/m.h5::http://h/z.zip?t=1", "../b.h5", "zip://b.h5::http://h/z.zip?t=1"),
    ],
)
def test_a_sibling_keeps_the_server_the_query_and_the_options(url, name, expected):
    beside = Location.of(url, {"anon": True}).sibling(name)
    assert (beside.path, beside.remote, beside.options) == (expected, True, {"anon": True})


def test_a_local_sibling(tmp_path):
    here = Location.of(tmp_path / "a" / "m.h5")
    assert here.sibling("b.h5") == Location.of(tmp_path / "a" / "b.h5")
    assert here.sibling("../b.h5") == Location.of(tmp_path.resolve() / "b.h5")
