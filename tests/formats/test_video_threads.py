"""Threads change neither the values of a video nor whether it is refused."""

import subprocess
import sys
import time

import av
import numpy as np
import psutil
import pytest
from test_video import MOVIE, OPEN_264, OPEN_MPEG, encode, remux, wrap

import streamsor
from streamsor import InputError
from streamsor.formats.ffmpeg import decoder_threads
from streamsor.matrix.operator import source_of
from streamsor.storage.buffers import Buffers

SLICED = {"x264-params": "keyint=12:slices=3"}
KINDS = {
    "h264": ("mp4", "libx264", "yuv420p", SLICED),
    "hevc": ("mp4", "libx265", "yuv420p", {"x265-params": "ctu=16:log-level=none"}),
    "mpeg4": ("avi", "mpeg4", "yuv420p", OPEN_MPEG),
    "mpeg2": ("matroska", "mpeg2video", "yuv420p", OPEN_MPEG),
    "vp8": ("ivf", "libvpx", "yuv420p", {}),
    "vp9": ("webm", "libvpx-vp9", "yuv420p", {"cpu-used": "8"}),
    "ffv1": ("matroska", "ffv1", "yuv444p", {}),
    "png": ("mov", "png", "rgb24", {}),
}


def clip(tmp_path, kind):
    format, codec, pixels, options = KINDS[kind]
    return encode(tmp_path / "clip", format, codec, MOVIE[:26], pixels, options)


def on_one_thread(path):
    with av.open(str(path)) as container:
        container.streams.video[0].thread_count = 1
        return np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def read(source, start, stop, threads):
    buffers = Buffers()
    buffers.threads = threads
    return source.read((slice(start, stop), *(slice(0, n) for n in source.shape[1:])), buffers)


def in_bands(path, threads):
    source = source_of(streamsor.open(path))
    length = source.shape[0]
    return np.concatenate(
        [read(source, at, min(at + 7, length), threads) for at in range(0, length, 7)]
    )


def verdict(path, threads):
    try:
        return len(in_bands(path, threads))
    except InputError as error:
        return str(error)


def spans(path):
    with av.open(str(path)) as container:
        return [(packet.pos, packet.size) for packet in container.demux() if packet.size]


@pytest.mark.parametrize("kind", KINDS)
def test_values_are_those_of_one_thread(tmp_path, monkeypatch, kind):
    wanted = on_one_thread(path := clip(tmp_path, kind))
    np.testing.assert_array_equal(in_bands(path, 1), wanted)
    source = source_of(streamsor.open(path))
    if kind not in ("mpeg2", "vp8"):  # a whole file is not decoded again
        monkeypatch.delattr(decoder_threads, "in_turn")
    for threads in (2, 3, 64):
        for start, stop in ((3, 9), (9, 10), (15, 26), (0, 26)):
            np.testing.assert_array_equal(read(source, start, stop, threads), wanted[start:stop])


@pytest.mark.filterwarnings("ignore:.*key frame")
@pytest.mark.parametrize("options", [SLICED, OPEN_264], ids=["closed", "open"])
def test_a_stream_that_was_cut(tmp_path, options):
    whole = encode(tmp_path / "whole", "mpegts", "libx264", options=options)
    for start in (5, 9, 12, 13):
        path = remux(whole, tmp_path / "cut", "mpegts", lambda all, a=start: all[a:])
        np.testing.assert_array_equal(in_bands(path, 4), on_one_thread(path))


@pytest.mark.parametrize("kind", KINDS)
def test_damage_is_judged_as_on_one_thread(tmp_path, kind):
    path, rng = clip(tmp_path, kind), np.random.default_rng(0)
    data, packets, verdicts = path.read_bytes(), spans(path), []
    # An error in the last packets arrives only as the decoder is flushed.
    for start, size in (packets[10], *packets[-4:]):
        for at in (start + 4, start + size // 2):
            path.write_bytes(data[:at] + rng.bytes(8) + data[at + 8 :])
            verdicts.append(verdict(path, 1))
            assert verdict(path, 2) == verdict(path, 8) == verdicts[-1]
    assert kind in ("ffv1", "vp8") or any(isinstance(each, str) for each in verdicts)


@pytest.mark.parametrize("threads", [1, 4])
def test_damage_inside_a_slice_is_refused(tmp_path, threads):
    """Threads that shared the slices of a frame would drop most of these errors."""
    path, rng = clip(tmp_path, "h264"), np.random.default_rng(0)
    data, (start, size), found = path.read_bytes(), spans(path)[12], 0
    for at in range(start + 20, start + size - 8, size // 12):
        path.write_bytes(data[:at] + rng.bytes(8) + data[at + 8 :])
        with av.open(str(path)) as container:
            codec = container.streams.video[0].codec_context
            codec.thread_count, codec.options = 1, {"err_detect": "explode"}
            try:
                list(container.decode(video=0))
            except av.InvalidDataError:
                found += 1
                assert "damaged" in verdict(path, threads)
    assert found


def test_frames_go_on_in_order_after_a_false_alarm(tmp_path, monkeypatch):
    def doubting(stream, packets, threads, overlapped=decoder_threads.overlapped):
        def failing():
            yield from (next(packets) for _ in range(17))
            raise av.InvalidDataError(1, "a false alarm")

        return overlapped(stream, failing(), threads)

    monkeypatch.setattr(decoder_threads, "overlapped", doubting)
    path = clip(tmp_path, "h264")
    np.testing.assert_array_equal(in_bands(path, 4), on_one_thread(path))


def test_the_earliest_error_is_raised(tmp_path):
    def picture(frame):
        codec = av.CodecContext.create("png", "w")
        (codec.height, codec.width), codec.pix_fmt = frame.shape, "gray"
        return bytes([*codec.encode(av.VideoFrame.from_ndarray(frame, "gray")), *codec.encode()][0])

    payloads = [*map(picture, MOVIE[:9]), picture(MOVIE[9, :20]), b"no picture", picture(MOVIE[11])]
    path = wrap(tmp_path / "a", "mov", "png", "gray", (48, 64), payloads)
    assert "changes size at frame 9" in verdict(path, 1)
    assert verdict(path, 4) == verdict(path, 1)


@pytest.mark.parametrize(("threads", "most"), [(1, 0), (64, 8)])
def test_threads_are_few_and_end_with_the_source(tmp_path, threads, most):
    source, process = source_of(streamsor.open(clip(tmp_path, "h264"))), psutil.Process()
    before = {each.id for each in process.threads()}

    def settles_at(count):
        for _ in range(200):  # the system lists a thread for a moment after it is joined
            if len({each.id for each in process.threads()} - before) == count:
                return True
            time.sleep(0.01)
        return False

    read(source, 0, 9, threads)
    assert settles_at(most)
    source.release()
    assert settles_at(0)


@pytest.mark.parametrize("level", ["None", "av.logging.DEBUG"])
def test_the_interpreter_exits_with_a_decoder_open(tmp_path, level):
    script = f"""
import sys, av, streamsor
from streamsor.matrix.operator import source_of
from streamsor.storage.buffers import Buffers
av.logging.set_level({level})
source, buffers = source_of(streamsor.open(sys.argv[1])), Buffers()
buffers.threads = 4
source.read((slice(0, 5), *(slice(0, n) for n in source.shape[1:])), buffers)
"""
    subprocess.run([sys.executable, "-c", script, clip(tmp_path, "h264")], check=True, timeout=30)
