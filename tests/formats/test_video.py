"""Video gives the frames that PyAV decodes, at the depth that was stored, and upright."""

import gc
import io
import os
import pickle
import struct
import warnings
from fractions import Fraction

import av
import imagecodecs
import numpy as np
import psutil
import pytest
from frames import assert_reads
from helpers import read_all
from PIL import Image

import streamsor
from streamsor import InputError
from streamsor.formats.ffmpeg import container as ffmpeg
from streamsor.formats.video import recognition as video
from streamsor.matrices import Scene
from streamsor.matrix.operator import source_of
from streamsor.storage.location import Location

MOVIE = Scene(90, 48, 64, noise=1)[:]
OPEN_264 = {"x264-params": "keyint=12:min-keyint=12:open-gop=1:bframes=3:b-adapt=0:scenecut=0"}
OPEN_265 = {"x265-params": "keyint=12:min-keyint=12:bframes=4:b-adapt=0:scenecut=0:log-level=none"}
OPEN_MPEG = {"g": "12", "bf": "2"}


def encode(path, format, codec, frames=MOVIE, pixels="yuv420p", options=None, prepare=None):
    with av.open(str(path), "w", format=format) as out:
        stream = out.add_stream(codec, rate=25, options=options or {})
        stream.pix_fmt = pixels
        for number, frame in enumerate(frames):
            if isinstance(frame, np.ndarray):
                frame = av.VideoFrame.from_ndarray(frame, "gray" if frame.ndim == 2 else "rgb24")
            if not number:
                stream.height, stream.width = frame.height, frame.width
                if prepare:
                    prepare(stream)
            out.mux(stream.encode(frame))
        out.mux(stream.encode())
    return path


def remux(path, target, format, edit):
    """Copy the packets that `edit` makes of the list of all packets."""
    with av.open(str(path)) as source, av.open(str(target), "w", format=format) as out:
        stream = out.add_stream_from_template(source.streams.video[0])
        for packet in edit([packet for packet in source.demux(video=0) if packet.size]):
            packet.stream = stream
            out.mux(packet)
    return target


def wrap(path, format, codec, pixels, size, payloads):
    """A video whose packets are the given bytes."""
    with av.open(str(path), "w", format=format) as out:
        stream = out.add_stream(codec, rate=25)
        stream.height, stream.width, stream.pix_fmt = *size, pixels
        for number, payload in enumerate(payloads):
            packet = av.Packet(bytes(payload))
            packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, 25), True
            packet.pts = packet.dts = number
            out.mux(packet)
    return path


def decoded(path):
    with av.open(str(path)) as container:
        return np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


@pytest.fixture
def decodes(monkeypatch):
    """A list that grows by one for each packet that goes to a decoder."""
    sent, decode = [], ffmpeg.decode

    def counting(stream, packets, **options):
        return decode(stream, (sent.append(1) or packet for packet in packets), **options)

    monkeypatch.setattr(ffmpeg, "decode", counting)
    return sent


@pytest.mark.parametrize(
    ("format", "codec", "options"),
    [
        ("mp4", "libx264", OPEN_264),
        ("mp4", "libx264", {"x264-params": "interlaced=1"}),
        ("h264", "libx264", {"x264-params": "interlaced=1:cqm4=" + ",".join(["16", "20"] * 8)}),
        ("hevc", "libx265", OPEN_265),
        ("mpegts", "libx264", {}),
        ("flv", "libx264", {}),
        ("mxf", "mpeg2video", OPEN_MPEG),
        ("vob", "mpeg2video", OPEN_MPEG),
        ("mpeg1video", "mpeg1video", {}),
        ("m4v", "mpeg4", OPEN_MPEG),
        ("avi", "mpeg4", OPEN_MPEG),
        ("nut", "mpeg4", {}),
        ("asf", "wmv1", {}),
        ("rm", "rv20", {}),
        ("ivf", "libvpx", {}),
        ("webm", "libvpx-vp9", {"cpu-used": "8"}),
        ("obu", "libsvtav1", {"preset": "12"}),
        ("mjpeg", "mjpeg", {"strict": "-1", "color_range": "pc"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_container_is_recognised_and_opened_from_a_few_frames(
    tmp_path, decodes, format, codec, options
):
    frames = np.pad(MOVIE[:50], ((0, 0), (0, 16), (0, 0)))
    path = encode(tmp_path / "clip", format, codec, frames, options=options)
    assert streamsor.open(path).shape[0] == 50 and len(decodes) < 16
    assert_reads(path, decoded(path))


def test_m2ts_and_dv(tmp_path):
    plain = encode(tmp_path / "a", "mpegts", "libx264", MOVIE[:20]).read_bytes()
    stamped = b"".join(bytes(4) + plain[at : at + 188] for at in range(0, len(plain), 188))
    (tmp_path / "b").write_bytes(stamped)
    assert_reads(tmp_path / "b", decoded(tmp_path / "a"))
    path = encode(tmp_path / "c", "dv", "dvvideo", MOVIE[:3].repeat(12, 1).repeat(12, 2)[..., :720])
    assert_reads(path, decoded(path))


@pytest.mark.parametrize(
    ("codec", "options"), [("libx264", {"g": "20"}), ("libx264", OPEN_264), ("libx265", OPEN_265)]
)
def test_an_edit_list_hides_frames(tmp_path, codec, options):
    whole = encode(tmp_path / "whole", "mp4", codec, options=options)
    for hidden in (1, 11, 23, 24, 47, 85):

        def shift(packets, hidden=hidden):
            for packet in packets:
                ticks = round(hidden / 25 / packet.time_base)
                packet.pts, packet.dts = packet.pts - ticks, packet.dts - ticks
            return packets

        path = remux(whole, tmp_path / "trimmed", "mp4", shift)
        frames = decoded(path)
        assert len(frames) <= 90 - hidden
        assert_reads(path, frames)
    data = bytearray(whole.read_bytes())
    struct.pack_into(">I", data, data.index(b"elst") + 12, 1000)  # the edit lasts a second
    path.write_bytes(data)
    frames = decoded(path)
    assert len(frames) < 30
    assert_reads(path, frames)


@pytest.mark.filterwarnings("ignore:.*key frame")
@pytest.mark.parametrize(
    ("codec", "options", "formats"),
    [
        ("libx264", OPEN_264, ("mpegts", "matroska", "mp4", "h264")),
        ("libx264", {"x264-params": "keyint=11:open-gop=1:bframes=1:ref=5:b-adapt=0"}, ("h264",)),
        ("libx264", {"x264-params": "keyint=12:intra-refresh=1"}, ("mpegts",)),
        ("libx265", OPEN_265, ("mpegts", "matroska", "mp4", "hevc")),
        ("mpeg2video", OPEN_MPEG, ("mpegts", "matroska")),
        ("mpeg4", OPEN_MPEG, ("matroska",)),
    ],
    ids=["h264", "h264 references", "h264 refresh", "hevc", "mpeg2", "mpeg4"],
)
def test_a_stream_that_was_cut(tmp_path, codec, options, formats):
    whole = encode(tmp_path / "whole", "mpegts", codec, options=options)
    with av.open(str(whole)) as container:
        key = [i for i, packet in enumerate(container.demux()) if packet.is_keyframe][1]
    short = 0
    for format in formats:
        for start, stop in ((key, None), (key, 40), (key + 1, None), (key + 5, 83)):
            path = remux(whole, tmp_path / "cut", format, lambda all, a=start, b=stop: all[a:b])
            frames = decoded(path)
            short += len(frames) < (stop or 90) - start
            assert_reads(path, frames)
    assert short


@pytest.mark.parametrize("format", ["mpegts", "hevc"])
def test_streams_that_were_joined(tmp_path, format):
    whole = encode(tmp_path / "whole", "mpegts", "libx265", options=OPEN_265)
    data = remux(whole, tmp_path / "first", format, list).read_bytes()

    def from_second_key(packets):
        return packets[[i for i, packet in enumerate(packets) if packet.is_keyframe][1] :]

    if format == "hevc":
        rest = (
            b"\0\0\x01\x48\x01" + remux(whole, tmp_path / "b", format, from_second_key).read_bytes()
        )
    (tmp_path / "joined").write_bytes(data + (rest if format == "hevc" else data))
    assert_reads(tmp_path / "joined", decoded(tmp_path / "joined"))


def ivf_packets(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux() if packet.size]


def write_ivf(path, like, payloads):
    parts = (struct.pack("<IQ", len(part), i) + part for i, part in enumerate(payloads))
    path.write_bytes(like.read_bytes()[:32] + b"".join(parts))
    return path


def test_vp8_frames_that_are_never_shown(tmp_path, decodes):
    packets = ivf_packets(plain := encode(tmp_path / "a", "ivf", "libvpx", options={"g": "30"}))
    for number in (20, 53):  # clearing show_frame makes an alternate reference of each
        packets[number] = bytes([packets[number][0] & ~0x10]) + packets[number][1:]
    path = write_ivf(tmp_path / "b", plain, packets)
    assert streamsor.open(path).shape[0] == 88 and len(decodes) < 5
    assert_reads(path, frames := decoded(path))
    # The decoder raises an error for each packet before a key frame.
    assert_reads(write_ivf(tmp_path / "c", plain, packets[25:]), frames[29:])


def test_vp9_frames_that_are_never_shown(tmp_path, decodes):
    plain = encode(tmp_path / "a", "ivf", "libvpx-vp9", options={"g": "30", "cpu-used": "8"})
    packets = ivf_packets(plain)
    for number in (30, 60):
        packets[number] = bytes([packets[number][0] & ~2]) + packets[number][1:]
    # One hidden frame has a packet of its own, and one shares the next frame's.
    pair = packets[60:62]
    packets[60:62] = [b"".join(pair) + struct.pack("<BHHB", 0xC9, *map(len, pair), 0xC9)]
    path = write_ivf(tmp_path / "b", plain, packets)
    assert streamsor.open(path).shape[0] == 88 and len(decodes) < 5
    assert_reads(path, decoded(path))


def h264_unit(kind, *parts):
    """Each part is a string of bits, a number in Exp-Golomb code, or samples."""
    bits = ""
    for part in parts:
        if isinstance(part, int):
            part = f"{part + 1:b}".rjust(2 * (part + 1).bit_length() - 1, "0")
        elif isinstance(part, bytes):
            part = "0" * (-len(bits) % 8) + "".join(f"{byte:08b}" for byte in part)
        bits += part
    return bytes([0, 0, 0, 1, 0x60 | kind]) + np.packbits([*map(int, bits), 1]).tobytes()


@pytest.mark.parametrize("format", ["h264", "mp4"])
@pytest.mark.parametrize("paired", [range(60), range(1, 60, 7), [50]], ids=["all", "some", "one"])
def test_frames_that_are_stored_as_two_fields(tmp_path, format, paired):
    """No encoder at hand writes field pictures, so these are made of uncompressed macroblocks."""
    sequence = h264_unit(7, f"{77:08b}{30:016b}", 0, 0, 2, 1, "0", 0, 0, "00100")
    headers, units = sequence + h264_unit(8, 0, 0, "00", 0, 0, 0, "000", 0, 0, 0, "000"), []
    for t in range(60):
        block = (25, bytes([40 + 2 * t]) * 256 + b"\x80" * 128)
        for field in ("10", "11") if t in paired else ("0",):
            key = t % 10 == 0 and field != "11"
            start = (0, 7, 0, f"{t % 10:04b}", field, *((t // 10, "00") if key else ("0",)), 0)
            unit = h264_unit(5 if key else 1, *start, *block * (2 if field == "0" else 1))
            units.append((headers * key + unit, key, 1 + (field == "0")))
    (path := tmp_path / "a").write_bytes(b"".join(unit for unit, _, _ in units))

    def timed(packets):
        clock = 0
        for packet, (_, _, fields) in zip(packets, units, strict=True):
            packet.time_base, packet.pts, packet.dts = Fraction(1, 50), clock, clock
            packet.duration, clock = fields, clock + fields
        return packets

    if format == "mp4":
        path = remux(path, tmp_path / "b", format, timed)
    frames = decoded(path)
    assert len(frames) == 60
    assert_reads(path, frames)


def test_avi_with_dropped_frames(tmp_path):
    def spread(packets):
        for packet in packets[10:]:
            packet.pts = packet.dts = packet.dts + 40
        return packets

    whole = encode(tmp_path / "a", "avi", "mpeg4", MOVIE[:30])
    assert_reads(remux(whole, tmp_path / "b", "avi", spread), decoded(whole))


def test_cover_art_is_not_the_video(tmp_path):
    for name, moving in (("film", True), ("song", False)):
        with av.open(str(tmp_path / name), "w", format="mp4") as out:
            cover = out.add_stream("png", rate=25)
            cover.height, cover.width, cover.pix_fmt = 16, 16, "rgb24"
            cover.disposition = av.stream.Disposition.attached_pic.value
            stream = out.add_stream("mpeg4", rate=25) if moving else out.add_stream("aac")
            if moving:
                stream.height, stream.width = 48, 64
                frames = [av.VideoFrame.from_ndarray(frame, "gray") for frame in MOVIE[:9]]
            else:
                frames = [av.AudioFrame.from_ndarray(np.zeros((2, 1024), "f4"), "fltp")]
                frames[0].sample_rate = 48000
            out.mux(cover.encode(av.VideoFrame(16, 16, "rgb24")))
            for frame in (*frames, None):
                out.mux(stream.encode(frame))
    assert streamsor.open(tmp_path / "film").shape == (9, 48 * 64 * 3)
    with pytest.raises(InputError, match="no video"):
        streamsor.open(tmp_path / "song")


@pytest.mark.parametrize(
    "pixels",
    [
        *("gray", "gray9le", "gray10be", "gray12le", "gray14le", "gray16be", "gbrp9le"),
        *("gbrp10be", "gbrp12le", "gbrp14le", "gbrp16le", "gbrap10le", "rgb48be", "bgr48le"),
        *("rgba64le", "bayer_rggb8", "bayer_grbg16be", "grayf32le", "gbrpf32le"),
    ],
)
def test_samples_arrive_as_stored(tmp_path, pixels):
    format, rng = av.VideoFormat(pixels), np.random.default_rng(0)
    grey = pixels.startswith(("gray", "bayer"))
    bits = format.bits_per_pixel if grey else format.components[0].bits
    shape = (4, 10, 18) if grey else (4, 10, 18, len(format.components))
    if bits == 32:
        stored = rng.normal(0, 500, shape).astype("f4")
    else:
        stored = rng.integers(0, 2**bits, shape).astype("u1" if bits == 8 else "u2")
    frames = [av.VideoFrame.from_ndarray(frame, pixels) for frame in stored]
    container, codec = ("mov", "exr") if bits == 32 else ("nut", "rawvideo")
    path = encode(tmp_path / "a", container, codec, frames, pixels)
    assert_reads(
        path, stored if grey else stored[..., 2::-1] if "bgr" in pixels else stored[..., :3]
    )


def test_limited_range_grey_and_bitmaps_are_not_stretched(tmp_path):
    frames = [av.VideoFrame.from_ndarray(frame, "gray") for frame in MOVIE[:5]]
    for frame in frames:
        frame.color_range = 1
    path = encode(tmp_path / "a", "matroska", "ffv1", frames, "gray", {"color_range": "tv"})
    assert_reads(path, MOVIE[:5])
    bits = (MOVIE[:5] > 120).astype("u1")
    assert_reads(
        wrap(tmp_path / "b", "nut", "rawvideo", "monob", (48, 64), np.packbits(bits, 2)), bits
    )


@pytest.mark.parametrize(
    ("codec", "write"),
    [
        ("jpeg2000", lambda frame: imagecodecs.jpeg2k_encode(frame, level=0, bitspersample=12)),
        ("mjpeg", lambda frame: imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=12)),
    ],
)
def test_12_bits_that_a_decoder_shifts_to_16(tmp_path, codec, write):
    stored = MOVIE[:4].astype("u2") * 15
    pixels = "gray12le" if codec == "jpeg2000" else "yuvj420p"
    assert_reads(wrap(tmp_path / "a", "mov", codec, pixels, (48, 64), map(write, stored)), stored)


@pytest.mark.parametrize("pixels", ["yuv420p10le", "yuv422p12le", "yuv444p9le", "yuv444p16le"])
def test_deep_yuv_becomes_rgb_of_its_own_depth(tmp_path, pixels):
    bits, frames = av.VideoFormat(pixels).components[0].bits, []
    levels = np.array([[16, 128, 128], [235, 128, 128], [120, 100, 160]])
    for level in levels:
        frames.append(frame := av.VideoFrame(32, 16, pixels))
        for plane, value in zip(frame.planes, level, strict=True):
            np.frombuffer(plane, "<u2")[:] = value << (bits - 8)
    found = read_all(encode(tmp_path / "a", "matroska", "ffv1", frames, pixels)).reshape(3, -1, 3)
    y, u, v = ((levels - [16, 128, 128]) / [219, 224, 224]).T
    bt601 = np.c_[y + 1.402 * v, y - 0.344136 * u - 0.714136 * v, y + 1.772 * u]
    assert found.dtype == "u2" and np.abs(found / (2**bits - 1) - bt601[:, None]).max() < 0.006


def test_a_palette_in_video(tmp_path):
    rng = np.random.default_rng(0)
    indices, tables = (
        rng.integers(0, 256, (4, 8, 16), "u1"),
        rng.integers(0, 256, (4, 256, 4), "u1"),
    )
    tables[..., 0] = 255
    frames = [
        av.VideoFrame.from_ndarray(pair, "pal8") for pair in zip(indices, tables, strict=True)
    ]
    wanted = [table[index, 1:] for index, table in zip(indices, tables, strict=True)]
    assert_reads(encode(tmp_path / "a", "mov", "png", frames, "pal8"), wanted)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_the_rotation_flag_is_applied(tmp_path, turns, flip):
    path = encode(tmp_path / "a", "mp4", "mpeg4", MOVIE[:3])
    stored, data = decoded(path), bytearray(path.read_bytes())
    # In the track header, (x, y) is shown at (a x + c y, b x + d y), with y pointing down.
    (a, b), (c, d) = np.linalg.matrix_power([[0, -1], [1, 0]], turns) * [-1 if flip else 1, 1]
    struct.pack_into(">5i", data, data.index(b"tkhd") + 44, *(65536 * np.array([a, b, 0, c, d])))
    path.write_bytes(data)
    if not flip:
        with av.open(str(path)) as container:  # FFmpeg's angle is counterclockwise, as NumPy's is
            assert next(container.decode()).rotation % 360 == 90 * turns
    assert_reads(path, np.rot90(stored, turns, (1, 2))[:, :, :: -1 if flip else 1])


@pytest.mark.parametrize(
    ("format", "codec"),
    [
        ("mp4", "libx264"),
        ("matroska", "libx264"),
        ("avi", "mpeg4"),
        ("ivf", "libvpx"),
        ("mxf", "mpeg2video"),
        ("asf", "wmv1"),
        ("nut", "mpeg4"),
        ("gif", "gif"),
        ("apng", "apng"),
        ("yuv4mpegpipe", "rawvideo"),
    ],
)
def test_a_truncated_video_is_refused(tmp_path, format, codec):
    pixels = "gray" if format in ("gif", "apng") else "yuv420p"
    path = encode(tmp_path / "a", format, codec, MOVIE[:40], pixels)
    with av.open(str(path)) as container:
        packet = [packet for packet in container.demux() if packet.size][-3]
        middle = packet.pos + packet.size // 2
    os.truncate(path, middle)
    with pytest.raises(InputError, match="truncated or damaged"):
        read_all(path)


def test_an_unknown_codec_is_not_damage(tmp_path):
    path = encode(tmp_path / "a", "avi", "mpeg4", MOVIE[:3])
    path.write_bytes(path.read_bytes().replace(b"FMP4", b"ZZZ9"))
    with pytest.raises(InputError, match="cannot decode") as refusal:
        streamsor.open(path)
    assert "damaged" not in str(refusal.value)


def test_what_is_not_video(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "part.ts", "mpegts", "mpeg2video", MOVIE[:5])
    rng, image = np.random.default_rng(0), Image.fromarray(MOVIE[0])
    contents = [
        b"ffconcat version 1.0\nfile part.ts\n",
        b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\npart.ts\n#EXT-X-ENDLIST\n",
        b"GATTACA\n" * 999,
        b"G" * 9999,
        bytes(99999),
        *(
            rng.integers(0, top, 30000).astype(kind).tobytes()
            for top in (2, 300)
            for kind in "BHIf"
        ),
    ]
    for format in ("PNG", "JPEG", "GIF", "WEBP", "BMP", "PPM", "JPEG2000", "AVIF"):
        image.save(buffer := io.BytesIO(), format)
        contents.append(buffer.getvalue())
    for content in contents:
        for name in ("a.m3u8", "a.txt", "a.h264"):
            (tmp_path / name).write_bytes(content)
            assert not video.recognises(Location.of(name), content[:4096]), content[:20]


def test_the_file_is_closed(tmp_path):
    path = encode(tmp_path / "a", "mp4", "mpeg4")
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 600] = bytes(600)
    (tmp_path / "b").write_bytes(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        opened = streamsor.open(path)
        streamsor.svd(opened, 2)
        streamsor.convert(opened, tmp_path / "a.h5", frames=slice(5))
        assert pickle.loads(pickle.dumps(source_of(opened))).shape == (90, 48, 64, 3)
        with pytest.raises(InputError, match="damaged"):
            streamsor.svd(tmp_path / "b", 2)
        assert not [f for f in psutil.Process().open_files() if f.path.startswith(str(tmp_path))]
        gc.collect()
    assert not [each for each in caught if str(tmp_path) in str(each.message)]


@pytest.mark.parametrize("empty", [10, 300])
def test_matroska_that_ends_in_empty_blocks(tmp_path, empty):
    frames = np.random.default_rng(0).integers(0, 256, (12, 8, 8), "u1")
    payloads = [*map(bytes, frames), *[b""] * empty]
    path = wrap(tmp_path / "a", "matroska", "rawvideo", "gray", (8, 8), payloads)
    assert_reads(path, frames)
    data, last = path.read_bytes(), payloads[9]
    start = data.index(last) + len(last)
    path.write_bytes(data[:start].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match="truncated or damaged"):
        read_all(path)


def test_tags_that_are_not_utf_8(tmp_path):
    with av.open(path := str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=10)
        stream.height, stream.width, stream.pix_fmt = 48, 64, "gray"
        container.metadata["title"] = stream.metadata["title"] = "cafe"
        for frame in MOVIE[:5]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="gray")))
        container.mux(stream.encode())
    stored = (tmp_path / "a.mkv").read_bytes()
    assert stored.count(b"cafe") == 2
    (tmp_path / "a.mkv").write_bytes(stored.replace(b"cafe", b"caf\xe9"))
    np.testing.assert_array_equal(read_all(path), MOVIE[:5].reshape(5, -1))
