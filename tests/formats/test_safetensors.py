"""safetensors files, as the format's own library writes and judges them."""

import json
import pickle

import numpy as np
import pytest
import safetensors
from helpers import decaying, lapack, read_all
from safetensors.numpy import save_file

import streamsor
from streamsor import InputError
from streamsor.formats.detect import open_source
from streamsor.storage.buffers import Buffers


def packed(header, values=b""):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + values


def tensor(dtype="F32", shape=(2, 3), span=(0, 24)):
    return {"dtype": dtype, "shape": shape, "data_offsets": span}


def test_every_plain_dtype(tmp_path, web):
    values = np.random.default_rng(0).integers(0, 100, (7, 3, 5))
    codes = ["?", "f2", "f4", "f8", *(kind + size for kind in "iu" for size in "1248")]
    tensors = {f"as.{code}": values.astype(code) for code in codes}
    save_file(tensors, path := tmp_path / "a", {"format": "np"})
    for name, wanted in tensors.items():
        np.testing.assert_array_equal(
            read_all(path, dataset=name), wanted.reshape(7, -1), strict=True
        )
    np.testing.assert_array_equal(read_all(f"{web.url}/a", dataset="as.f4"), values.reshape(7, -1))
    with pytest.raises(InputError, match="holds 12 arrays"):
        streamsor.open(path)


def test_the_only_matrix_is_chosen(tmp_path, cli):
    matrix = decaying(300, 40, "f4")
    save_file({"weight": matrix, "bias": matrix[0], "step": np.array(3)}, path := tmp_path / "a")
    np.testing.assert_allclose(streamsor.svd(path, 3).s, lapack(matrix)[:3], rtol=1e-3)
    assert "safetensors" in cli("info", path).stdout


@pytest.mark.parametrize(
    ("kind", "bits", "exponent"), [("BF16", 16, 8), ("F8_E5M2", 8, 5), ("F8_E4M3", 8, 4)]
)
def test_every_value_of_a_narrow_float(tmp_path, kind, bits, exponent):
    codes = np.resize(np.arange(2**bits), (256, 256))
    data = codes.astype(f"<u{bits // 8}").tobytes()
    data = packed({"a": tensor(kind, codes.shape, (0, len(data)))}, data)
    assert safetensors.deserialize(data)[0][1]["dtype"] == kind
    (path := tmp_path / "a").write_bytes(data)

    scale, top = 2 ** (bits - 1 - exponent), 2**exponent - 1
    power, fraction = np.divmod(codes % 2 ** (bits - 1), scale)
    wanted = (fraction / scale + (power > 0)) * 2.0 ** (np.maximum(power, 1) - top // 2)
    if kind == "F8_E4M3":
        wanted[(power == top) & (fraction == scale - 1)] = np.nan
        assert np.nanmax(wanted) == 448
    else:
        wanted[power == top] = np.where(fraction, np.nan, np.inf)[power == top]
    wanted = np.where(codes >> bits - 1, -wanted, wanted).astype("f4")

    np.testing.assert_array_equal(read_all(path), wanted, strict=True)
    source, buffers = pickle.loads(pickle.dumps(open_source(path))), Buffers()
    for box in (np.s_[0:256, 0:256], np.s_[3:200, 5:18]):
        np.testing.assert_array_equal(source.read(box, buffers), wanted[box])


GOOD = packed({"a": tensor()}, bytes(24))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GOOD[:-1], "23 bytes of values"),
        (GOOD + b"\0", "25 bytes of values"),
        (GOOD[:30], "declares a header"),
        (b"\xff\x01" * 4 + GOOD[8:], "declares a header"),
        (packed(b'{"a": [}'), "not JSON"),
        (packed(b'{"\xff": 1}'), "not JSON"),
        (packed(b'{"a":' + b"[" * 10**5), "not JSON"),
        (packed({"a": 3}), "no dtype"),
        (packed({"a": tensor(shape=(-2, -3))}, bytes(24)), "no valid shape"),
        (packed({"a": tensor(shape=(2.0, 3))}, bytes(24)), "no valid shape"),
        (packed({"a": tensor(span=(24, 0))}, bytes(24)), "no valid offsets"),
        (packed({"a": tensor(shape=(2, 2))}, bytes(24)), "do not fit"),
        (packed({"a": tensor(), "b": tensor()}, bytes(24)), "overlaps"),
        (packed({"a": tensor(span=(4, 28))}, bytes(28)), "gap"),
        (packed({"a": tensor("F7")}, bytes(24)), "dtype F7, which is not read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_library_refuses_is_refused(tmp_path, data, message):
    with pytest.raises(safetensors.SafetensorError):
        safetensors.deserialize(data)
    (path := tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        streamsor.open(path)


def test_a_name_that_is_there_twice_is_refused(tmp_path):
    header = json.dumps({"a": tensor(), "b": tensor(span=(24, 48))}).replace('"b"', '"a"')
    (path := tmp_path / "a").write_bytes(packed(header.encode(), bytes(48)))
    with pytest.raises(InputError, match="'a' twice"):
        streamsor.open(path)
