"""S3, on a moto server on loopback."""

import logging
import os

import numpy as np
import pytest
import s3fs
from helpers import lapack
from moto.server import ThreadedMotoServer
from test_remote import KINDS, STACK, everything_said

import streamsor
from streamsor.storage.remote.server import Remote

KEYS = {"key": "dummy-id", "secret": "dummy-s3cr3t"}


def options_for(endpoint):
    return KEYS | {"client_kwargs": {"endpoint_url": endpoint, "region_name": "us-east-1"}}


@pytest.fixture(scope="module")
def bucket():
    """The options that reach the server, and a client of it."""
    import boto3

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setattr(logging.getLogger("werkzeug"), "disabled", True)
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        options = options_for(f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        client = boto3.client(
            "s3",
            aws_access_key_id=KEYS["key"],
            aws_secret_access_key=KEYS["secret"],
            **options["client_kwargs"],
        )
        client.create_bucket(Bucket="data")
        yield options, client
        server.stop()


def upload(client, path, name):
    for each in filter(os.path.isfile, [path, *path.rglob("*")]):
        key = name + str(each).removeprefix(str(path))
        client.put_object(Bucket="data", Key=key, Body=each.read_bytes())
    return f"s3://data/{name}"


@pytest.mark.parametrize("kind", KINDS)
def test_formats_on_s3(bucket, tmp_path, kind):
    options, client = bucket
    KINDS[kind](tmp_path / "a", STACK)
    result = streamsor.svd(upload(client, tmp_path / "a", kind), 2, storage_options=options)
    np.testing.assert_allclose(result.s, lapack(STACK)[:2], rtol=1e-4)


def test_a_range_is_passed_by_name(bucket):
    """The second argument of s3fs's cat_file is a version."""
    options, client = bucket
    client.put_object(Bucket="data", Key="folder/digits", Body=b"0123456789")
    folder = Remote("s3://data/folder", options)
    assert [folder.get("digits", span).data for span in ((2, 3), (-4, 4))] == [b"234", b"6789"]


def test_a_result_on_s3(bucket, tmp_path):
    options, client = bucket
    saved = streamsor.svd(STACK, 2, output=tmp_path / "out.zarr")
    loaded = streamsor.load(upload(client, tmp_path / "out.zarr", "out"), storage_options=options)
    np.testing.assert_array_equal(loaded.Vt, saved.Vt)


def test_an_absent_key(bucket):
    with pytest.raises(FileNotFoundError, match="s3://data/none.h5 does not exist"):
        streamsor.open("s3://data/none.h5", storage_options=bucket[0])


@pytest.mark.parametrize("status", [403, 503])
def test_a_failure_is_not_an_absent_key(bucket, web, status, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    web.fault = lambda _: status
    with pytest.raises(streamsor.InputError, match=f"server answered {status}") as caught:
        streamsor.open("s3://data/a.zarr", storage_options=options_for(web.url))
    assert "s3cr3t" not in everything_said(caught.value)
