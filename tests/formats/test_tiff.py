"""TIFF series agree with tifffile and with what was written, wherever their pages lie."""

import json
import logging
import os
import pickle
import struct

import fsspec
import numpy as np
import psutil
import pytest
import tifffile
from frames import assert_reads
from helpers import read_all
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsor
from streamsor import InputError, InputWarning
from streamsor.matrix.operator import source_of
from streamsor.storage.buffers import Buffers

STACK = np.random.default_rng(0).integers(0, 4096, (12, 16, 20)).astype("u2")
GREY = {"photometric": "minisblack"}


def ome_xml(images, own, uuid="urn:uuid:{}".format):
    """`images` lists, for each image, the (file, page) of each of its time points."""
    body = "".join(
        f'<Image ID="Image:{i}"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="20" SizeY="16"'
        f' SizeZ="1" SizeC="1" SizeT="{len(places)}">'
        + "".join(
            f'<TiffData FirstT="{t}" IFD="{page}" PlaneCount="1">'
            f'<UUID FileName="{file}.tif">{uuid(file)}</UUID></TiffData>'
            for t, (file, page) in enumerate(places)
        )
        + "</Pixels></Image>"
        for i, places in enumerate(images)
    )
    return in_ome(body, uuid(own))


def in_ome(body, uuid):
    space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="{uuid}">{body}</OME>'


def write_set(folder, images, describe=ome_xml, options=lambda file: {}):
    """Spread the frames of STACK, in order, over the places in `images`."""
    places = [place for image in images for place in image]
    for file in {file for file, _ in places}:
        pages = sorted((page, i) for i, (other, page) in enumerate(places) if other == file)
        frames, text = STACK[[i for _, i in pages]], describe(images, file)
        tifffile.imwrite(
            folder / f"{file}.tif", frames, description=text, metadata=None, **GREY, **options(file)
        )
    return folder / "0.tif"


HALVES = [[(file, page) for page in range(6)] for file in range(2)]


@settings(max_examples=60)
@given(
    lengths=st.sampled_from([(12,), (6, 6), (4, 4, 4), (2, 10), (3, 3, 6)]),
    order=st.one_of(st.just(range(12)), st.just(range(11, -1, -1)), st.permutations(range(12))),
    split=st.sampled_from([(12,), (6, 6), (4, 4, 4), (1, 11), (1,) * 12]),
    orders=st.sampled_from(["<<", "<>", "><"]),
    compression=st.sampled_from([(None, None), (None, None), ("zlib", None), ("lzw", "zlib")]),
)
def test_ome_series_that_span_files(tmp_path_factory, lengths, order, split, orders, compression):
    places = [(file, page) for file, size in enumerate(split) for page in range(size)]
    cuts = np.cumsum(lengths)[:-1]
    images = [[places[i] for i in part] for part in np.split(np.array(order), cuts)]
    path = write_set(
        tmp_path_factory.mktemp("set"),
        images,
        options=lambda file: {"byteorder": orders[file % 2], "compression": compression[file % 2]},
    )
    for number, frames in enumerate(np.split(STACK, cuts)):
        dataset = str(number) if len(lengths) > 1 else None
        assert_reads(path, frames, dataset=dataset)
        source = source_of(streamsor.open(path, dataset))
        assert {str(path.with_name(f"{file}.tif")) for file, _ in images[number]} <= {
            *source.traits.files
        }
        whole = tuple(slice(0, n) for n in frames.shape)
        copy = pickle.loads(pickle.dumps(source))
        np.testing.assert_array_equal(copy.read(whole, Buffers()), frames)
        copy.release()
        if {file for file, _ in images[number]} == {0}:  # tifffile itself errs on some others
            np.testing.assert_array_equal(tifffile.imread(path, series=number), frames)


def test_pages_that_only_seem_to_follow_one_another(tmp_path):
    """Page 1 of one file starts where page 0 of the other ends."""
    image = [(t % 2, t) for t in range(6)]
    for file in range(2):
        text = ome_xml([image], file)
        frames = STACK[6 * file : 6 * file + 6]
        tifffile.imwrite(tmp_path / f"{file}.tif", frames, description=text, metadata=None, **GREY)
    with pytest.warns(InputWarning, match="left out"):
        found = read_all(streamsor.open(tmp_path / "0.tif"))
    np.testing.assert_array_equal(found, STACK[[6 * f + page for f, page in image]].reshape(6, -1))


def test_files_that_share_a_uuid(tmp_path):
    def describe(images, own):
        return ome_xml(images, own, uuid=lambda file: "urn:uuid:0")

    write_set(tmp_path, [HALVES[0] + HALVES[1]], describe)
    assert_reads(tmp_path / "1.tif", STACK)


@pytest.mark.parametrize("master", ["set.companion.ome", "0.tif"])
def test_metadata_that_lies_in_another_file(tmp_path, master):
    def describe(images, own):
        (tmp_path / "set.companion.ome").write_text(ome_xml(images, "master"))
        pointer = in_ome(f'<BinaryOnly MetadataFile="{master}" UUID="x"/>', f"urn:uuid:{own}")
        return ome_xml(images, own) if master == f"{own}.tif" else pointer

    write_set(tmp_path, HALVES, describe)
    assert_reads(tmp_path / "1.tif", STACK[6:])
    assert_reads(tmp_path / "1.tif", STACK[:6], dataset="0")
    write_set(tmp_path, [HALVES[0] + HALVES[1]], describe)
    assert_reads(tmp_path / "1.tif", STACK)
    (tmp_path / master).unlink()
    with pytest.warns(InputWarning, match=master):
        assert streamsor.open(tmp_path / "1.tif").shape[0] == 6


def test_an_absent_companion_is_named(tmp_path):
    write_set(tmp_path, HALVES).unlink()
    with pytest.raises(InputError, match=r"0\.tif, which cannot be found"):
        streamsor.open(tmp_path / "1.tif", "0")
    with pytest.warns(InputWarning, match=r"0\.tif"):
        for dataset in (None, "1"):
            np.testing.assert_array_equal(
                read_all(streamsor.open(tmp_path / "1.tif", dataset=dataset)),
                STACK[6:].reshape(6, -1),
            )
    write_set(tmp_path, [HALVES[0] + HALVES[1]]).unlink()
    with pytest.raises(InputError, match=r"0\.tif, which cannot be found"):
        streamsor.open(tmp_path / "1.tif")


def test_a_file_s_own_pages_do_not_stand_in_for_absent_ones(tmp_path):
    write_set(tmp_path, HALVES, lambda images, own: ome_xml(images[1:], own))
    with pytest.warns(InputWarning, match="left out"):
        np.testing.assert_array_equal(
            read_all(streamsor.open(tmp_path / "0.tif")), STACK[6:].reshape(6, -1)
        )
    (tmp_path / "1.tif").unlink()
    with pytest.raises(InputError, match=r"1\.tif, which cannot be found"):
        streamsor.open(tmp_path / "0.tif")


def test_a_renamed_ome_file_is_whole(tmp_path):
    assert_reads(write_set(tmp_path, HALVES[:1]).rename(tmp_path / "new.tif"), STACK[:6])


def test_a_set_at_a_url_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where files of the companions' names lie
    path, memory = write_set(tmp_path, [HALVES[0] + HALVES[1]]), fsspec.filesystem("memory")
    memory.pipe("/set/0.tif", path.read_bytes())
    with pytest.raises(InputError, match=r"1\.tif.*Download"):
        streamsor.open("memory://set/0.tif")
    memory.rm("/set", recursive=True)


def page(frame, at, following, extra=(), gap=0):
    """A header that starts at byte `at`, and its values. `extra` has the tags that hold text."""
    texts = b"".join(text for _, text in extra)
    start = at + 2 + 12 * (9 + len(extra)) + 4 + gap
    numbers = {256: 20, 257: 16, 258: 16, 259: 1, 262: 1, 273: start, 277: 1, 278: 16, 279: 640}
    tags, place = [(code, 4, 1, value) for code, value in numbers.items()], start + 640
    for code, text in extra:
        tags.append((code, 2, len(text), place))
        place += len(text)
    header = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *t) for t in sorted(tags))
    return header + struct.pack("<I", place * following) + bytes(gap) + frame.tobytes() + texts


def micro_manager(path, times, planned, gap):
    summary = json.dumps(
        {"MicroManagerVersion": "2.0", "Frames": planned, "Prefix": "run"}
    ).encode()
    body, index, start = b"", b"", 40 + len(summary)
    for t in times:
        index += struct.pack("<5I", 0, 0, t, 0, start + len(body))
        body += page(STACK[t], start + len(body), t != times[-1], [(51123, b'{"a": 1}\0\0')], gap)
    end = start + len(body)
    header = struct.pack("<9I", start, 54773648, end, 0, 0, 0, 0, 2355492, len(summary))
    index = struct.pack("<II", 3453623, len(times)) + index
    path.write_bytes(b"II*\0" + header + summary + body + index + bytes(200))
    return path


@pytest.mark.parametrize("gap", [36, 60])  # the first puts values where Micro-Manager does
def test_micro_manager_in_several_files(tmp_path, gap):
    first = micro_manager(tmp_path / "run_MMStack.ome.tif", [0, 2, 1, 3, 4], 12, gap)
    second = micro_manager(tmp_path / "run_MMStack_1.ome.tif", range(5, 12), 12, gap)
    assert_reads(first, STACK)
    assert_reads(second, STACK)
    if gap == 36:
        np.testing.assert_array_equal(tifffile.imread(first), STACK)
    second.unlink()
    with pytest.raises(InputError, match="5 of the 12 images") as refusal:
        streamsor.open(first)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("length", [2, 5, 6, 12])
@pytest.mark.parametrize("layout", ["even", "growing", "padded", "open-ended"])
def test_classic_scanimage_keeps_its_last_page(tmp_path, length, layout):
    data = b"II*\0\x08\0\0\0"
    for t, frame in enumerate(STACK[:length]):
        text = b"state.acq.frame=1" + b"00" * (layout == "growing" and t > 6) + b"\0"
        data += page(frame, len(data), t < length - 1 or layout == "open-ended", [(270, text)])
    (path := tmp_path / "a.tif").write_bytes(data + bytes(3000 * (layout == "padded")))
    assert_reads(path, STACK[:length])
    os.truncate(path, len(data) - 300)
    with pytest.raises(InputError, match="truncated"):
        read_all(path)


@pytest.mark.parametrize(
    "first", [{}, {"imagej": True}, {"ome": True}, {"truncate": True}], ids=str
)
def test_pages_that_the_metadata_omits(tmp_path, first):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[:7], metadata={"axes": "TYX"}, **first)
    tifffile.imwrite(path, STACK[7:], append="force", metadata=None)
    assert streamsor.open(path).shape[0] == 12
    np.testing.assert_array_equal(read_all(path), STACK.reshape(12, -1))


def test_omitted_pages_that_fit_nowhere_are_offered(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[:10].reshape(5, 2, 16, 20), imagej=True)
    tifffile.imwrite(path, STACK[10:], append="force", metadata=None)
    with pytest.raises(InputError, match="--dataset"):
        streamsor.open(path)
    assert_reads(path, STACK[10:], dataset="1")
    tifffile.imwrite(path, STACK, ome=True, metadata={"axes": "TYX"})
    tifffile.imwrite(path, STACK[:2, :5], append="force", metadata=None)
    with pytest.warns(InputWarning, match="1 other image left out"):
        assert streamsor.open(path).shape == (12, 320)
    assert_reads(path, STACK[:2, :5], dataset="1")


def test_several_stacks_with_one_header_each(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        file.write(STACK[:6], truncate=True)
        file.write(STACK[6:], truncate=True)
    with pytest.raises(InputError, match="--dataset"):
        streamsor.open(path)
    assert_reads(path, STACK[:6], dataset="0")
    assert_reads(path, STACK[6:], dataset="1")


@settings(max_examples=60)
@given(
    kind=st.sampled_from([("?", 1), ("u1", 4), ("u1", 8), ("u2", 12), ("i2", 16), ("f4", 32)]),
    byteorder=st.sampled_from("<>"),
    planes=st.sampled_from([None, "contig", "separate"]),
    layout=st.sampled_from([{}, {"rowsperstrip": 5}, {"tile": (16, 16)}, {"bigtiff": True}]),
    predictor=st.booleans(),
)
def test_any_storage_of_pages(tmp_path_factory, kind, byteorder, planes, layout, predictor):
    (dtype, bits), path = kind, tmp_path_factory.mktemp("pages") / "a.tif"
    values = (STACK % 2 ** min(bits, 12)).astype(dtype)
    options = {"photometric": "minisblack", "byteorder": byteorder, **layout}
    if bits in (4, 12):
        options |= {"bitspersample": bits, "byteorder": "<"}  # tifffile's writer errs with ">"
    elif bits > 1:
        options |= {"compression": "zlib", "predictor": True} if predictor else {}
        if planes:
            values = np.moveaxis(values.reshape(4, 3, 16, 20), 1, 1 if planes == "separate" else 3)
            options |= {"photometric": "rgb", "planarconfig": planes}
    tifffile.imwrite(path, values, **options)
    np.testing.assert_array_equal(tifffile.imread(path), values)
    np.testing.assert_array_equal(read_all(path), values.reshape(len(values), -1))


def test_big_endian_with_12_bits(tmp_path):
    bits = np.unpackbits(STACK.astype(">u2").view("u1").reshape(12, 16, 20, 2), axis=3)[..., 4:]
    packed = np.packbits(bits.reshape(12, 16, -1), axis=2)
    tifffile.imwrite(path := tmp_path / "a.tif", packed, byteorder=">", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for each in file.pages:
            each.tags["ImageWidth"].overwrite(20)
            each.tags["BitsPerSample"].overwrite(12)
    assert_reads(path, STACK)


def test_a_page_unlike_its_neighbours(tmp_path):
    def write(odd, **options):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            for number, frame in enumerate(STACK):
                more = options if number == 4 else {}
                file.write(odd if number == 4 else frame, metadata=None, **more)
        return tmp_path / "a.tif"

    assert_reads(write(STACK[4], compression="zlib"), STACK)
    for odd in (STACK[4, :9], STACK[4].astype("f2")):
        with pytest.raises(InputError, match="page 4 .* differs"):
            read_all(write(odd))


def test_reversed_bits(tmp_path):
    stored, path = STACK.astype("u1"), tmp_path / "a.tif"
    tifffile.imwrite(path, stored, extratags=[(265, "H", 1, 2, False)])
    path.write_bytes(path.read_bytes().replace(b"\x09\x01\x03\0\x01\0", b"\x0a\x01\x03\0\x01\0"))
    assert_reads(path, np.packbits(np.unpackbits(stored, axis=2), axis=2, bitorder="little"))


def test_pages_out_of_their_stored_order_leave_the_fast_path(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, imagej=True)
    assert source_of(streamsor.open(path)).traits.layout == "contiguous"
    with tifffile.TiffFile(path, mode="r+") as file:
        offsets = [each.dataoffsets for each in file.pages]
        for number in range(1, 12):
            file.pages[number].tags["StripOffsets"].overwrite(offsets[-number])
    assert_reads(path, STACK[[0, *range(11, 0, -1)]])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("axes", "flavour"),
    [("YXT", {}), ("yxt", {}), ("YTX", {}), ("SYXT", {}), ("ZTYX", {}), ("ZTYX", {"ome": True})],
)
def test_a_named_time_axis(tmp_path, axes, flavour, compression):
    frames = STACK.reshape(6, 2, 16, 20) if len(axes) == 4 else STACK
    stored = np.moveaxis(frames, 0, axes.upper().index("T"))
    options = {"metadata": {"axes": axes}, "compression": compression, **GREY, **flavour}
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    assert_reads(tmp_path / "a.tif", frames)


def test_a_display_table_leaves_intensities_alone(tmp_path):
    stored, path = STACK.astype("u1"), tmp_path / "a.tif"
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(path, stored, imagej=True, colormap=green)
    assert_reads(path, stored)
    tifffile.imwrite(path, stored, colormap=green)
    assert_reads(path, (green.T // 256).astype("u1")[stored])
    colours = np.random.default_rng(0).integers(0, 2**16, (3, 256), "u2")
    tifffile.imwrite(path, stored, imagej=True, colormap=colours)
    with pytest.warns(InputWarning, match="colour table"):
        found = read_all(streamsor.open(path))
    np.testing.assert_array_equal(found, (colours.T // 256)[stored].reshape(12, -1))


def test_damage_is_told_from_what_cannot_be_decoded(tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, compression="zlib", metadata=None)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(InputError, match="truncated or damaged"):
        streamsor.open(path)
    tifffile.imwrite(path, STACK[0], compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    for data in (path, tmp_path):
        with pytest.raises(InputError, match="THUNDERSCAN") as refusal:
            streamsor.open(data)
        assert "damaged" not in str(refusal.value)


def test_files_are_closed(tmp_path):
    def held():
        return [f for f in psutil.Process().open_files() if f.path.startswith(str(tmp_path))]

    opened = streamsor.open(write_set(tmp_path, [HALVES[1] + HALVES[0]]))
    assert not held()
    streamsor.svd(opened, 2)
    assert not held()
