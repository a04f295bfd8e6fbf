"""Images arrive with the values that they store, and no frame of a folder or animation is lost."""

import io
import struct
import zlib

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from frames import assert_reads
from PIL import Image

import streamsor
from streamsor import InputError
from streamsor.formats.detect import open_source


def noise(bits, *samples):
    dtype = "u1" if bits <= 8 else "u2"
    return np.random.default_rng(bits).integers(0, 2**bits, (3, 16, 19, *samples)).astype(dtype)


def folder_of(path, contents, suffix=".img"):
    for number, content in enumerate(contents):
        (path / f"{number}{suffix}").write_bytes(content)
    return path


def saved(images, format, **options):
    first, *others = (Image.fromarray(i) if isinstance(i, np.ndarray) else i for i in images)
    more = {"save_all": True, "append_images": others} if others else {}
    first.save(buffer := io.BytesIO(), format, **more, **options)
    return buffer.getvalue()


def png(frames, bits, colour=0, extra=()):
    """A PNG of any depth, which is animated if there are several frames."""

    def pixels(frame):
        rows = frame.astype(">u2").view("u1")
        rows = np.unpackbits(rows.reshape(len(frame), -1, 2), axis=2)[..., 16 - bits :]
        return zlib.compress(b"".join(b"\0" + np.packbits(row).tobytes() for row in rows))

    size = frames[0].shape[1::-1]
    chunks = [(b"IHDR", struct.pack(">IIBB3x", *size, bits, colour)), *extra]
    if len(frames) > 1:
        chunks.append((b"acTL", struct.pack(">II", len(frames), 0)))
    for i, frame in enumerate(frames):
        if len(frames) > 1:
            chunks.append((b"fcTL", struct.pack(">III8xHH2x", max(2 * i - 1, 0), *size, 1, 10)))
        data = pixels(frame)
        chunks.append((b"fdAT", struct.pack(">I", 2 * i) + data) if i else (b"IDAT", data))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in (*chunks, (b"IEND", b""))
    )


def pnm(frame, top, *, text=False):
    kind = (2 if text else 5) + (frame.ndim == 3)
    header = f"P{kind}\n# made by P5\n{frame.shape[1]} {frame.shape[0]}\n{top}\n".encode()
    if text:
        return header + " ".join(map(str, frame.ravel())).encode() + b"\n"
    return header + frame.astype("u1" if top < 256 else ">u2").tobytes()


@pytest.mark.parametrize(
    ("bits", "colour", "samples"),
    [(1, 0, ()), (2, 0, ()), (4, 0, ()), (8, 0, ()), (16, 0, ()), (8, 4, (2,)), (16, 4, (2,))]
    + [(bits, colour, (n,)) for bits in (8, 16) for colour, n in ((2, 3), (6, 4))],
)
def test_png_of_every_depth(tmp_path, bits, colour, samples):
    frames = noise(bits, *samples)
    clear = [(b"tRNS", bytes(6))] if colour == 2 else []
    wanted = frames.astype(bool) if bits == 1 else frames
    assert_reads(folder_of(tmp_path, (png([f], bits, colour, clear) for f in frames)), wanted)
    (tmp_path / "animated").write_bytes(png(frames, bits, colour))
    opaque = wanted[..., [0, 0, 0] if colour == 4 else [0, 1, 2]] if samples else wanted
    assert_reads(tmp_path / "animated", opaque)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("samples", [(), (3,)])
@pytest.mark.parametrize("top", [1, 100, 255, 256, 1023, 65535])
def test_netpbm_with_any_maximum(tmp_path, top, samples, text):
    frames = np.minimum(noise(top.bit_length(), *samples), top)
    contents = [pnm(frame, top, text=text) for frame in frames]
    assert_reads(folder_of(tmp_path, contents), frames)
    (tmp_path / "all").write_bytes(b"".join(contents))
    assert_reads(tmp_path / "all", frames)


def by_ffmpeg(codec, pixels):
    def write(frame):
        encoder = av.CodecContext.create(codec, "w")
        encoder.height, encoder.width, encoder.pix_fmt = *frame.shape[:2], pixels
        return bytes(encoder.encode(av.VideoFrame.from_ndarray(frame, pixels))[0])

    return write


def by_imagecodecs(codec, **options):
    return lambda frame: getattr(imagecodecs, f"{codec}_encode")(frame, **options)


def by_pillow(format, **options):
    return lambda frame: saved([frame], format, **options)


FLOATS = (noise(16, 3) / 7 - 999).astype("f4")
LOSSLESS = {
    "jp2 4": (noise(4), by_imagecodecs("jpeg2k", level=0, bitspersample=4)),
    "jp2 8": (noise(8, 3), by_imagecodecs("jpeg2k", level=0)),
    "jp2 12": (noise(12), by_imagecodecs("jpeg2k", level=0, bitspersample=12)),
    "jp2 signed": (noise(16).view("i2"), by_imagecodecs("jpeg2k", level=0)),
    "j2k 16": (noise(16, 3), by_imagecodecs("jpeg2k", level=0, codecformat="j2k")),
    "jpeg 12": (noise(12), by_imagecodecs("jpeg8", lossless=True, bitspersample=12)),
    "jpeg-ls": (noise(12), by_imagecodecs("jpegls")),
    "jxl": (noise(12, 3), by_imagecodecs("jpegxl", lossless=True, bitspersample=12)),
    "jxl float": (np.abs(FLOATS), by_imagecodecs("jpegxl", lossless=True)),
    "jxr": (noise(16), by_imagecodecs("jpegxr")),
    "avif": (noise(10, 3), by_imagecodecs("avif", level=100, bitspersample=10, speed=10)),
    "webp": (noise(8, 3), by_pillow("WEBP", lossless=True)),
    "bmp": (noise(8), by_pillow("BMP")),
    "pcx": (noise(8, 3), by_pillow("PCX")),
    "pbm": (noise(1).astype(bool), by_pillow("PPM")),
    "pfm": (FLOATS[..., 0], by_pillow("PPM")),
    "pam": (noise(16, 4), by_ffmpeg("pam", "rgba64be")),
    "sgi": (noise(16, 3), by_ffmpeg("sgi", "rgb48be")),
    "dpx": (noise(10, 3), by_ffmpeg("dpx", "gbrp10le")),
    "exr": (FLOATS, by_ffmpeg("exr", "gbrpf32le")),
    "tiff": (FLOATS[..., 0], by_pillow("TIFF")),
}


@pytest.mark.parametrize(("frames", "write"), LOSSLESS.values(), ids=LOSSLESS)
def test_other_formats_under_any_name(tmp_path, frames, write):
    assert_reads(folder_of(tmp_path, map(write, frames)), frames)


@pytest.mark.parametrize("colours", [5, 256])
@pytest.mark.parametrize("format", ["PNG", "GIF", "BMP", "TIFF"])
def test_palettes_are_resolved_alike(tmp_path, format, colours):
    images = [Image.fromarray(frame).quantize(colours) for frame in noise(8, 3)]
    wanted = [np.asarray(image.convert("RGB")) for image in images]
    assert_reads(folder_of(tmp_path, (saved([image], format) for image in images)), wanted)
    if format in ("GIF", "TIFF"):
        (tmp_path / "all").write_bytes(saved(images, format))
        assert_reads(tmp_path / "all", wanted)


@pytest.mark.parametrize("format", ["GIF", "PNG"])
def test_a_transparent_index_keeps_its_colour(tmp_path, format):
    table, images = noise(8, 3)[0, 0, :16], [Image.fromarray(i) for i in noise(4)]
    for image in images:
        image.putpalette(table.tobytes())
    (path := tmp_path / "a").write_bytes(saved(images, format, transparency=3, disposal=0))
    with Image.open(path) as film:
        wanted = [film.seek(i) or np.asarray(film.convert("RGB")) for i in range(3)]
    np.testing.assert_array_equal(wanted[0], table[noise(4)[0]])
    assert_reads(path, wanted)


def tiff(**options):
    def write(frames):
        tifffile.imwrite(buffer := io.BytesIO(), frames[..., 0].copy(), **options)
        return buffer.getvalue()

    return write


ANIMATIONS = {
    "apng": lambda frames: saved(frames, "PNG"),
    "apng with a poster": lambda frames: saved([frames[1], *frames], "PNG", default_image=True),
    "webp": lambda frames: saved(frames, "WEBP", lossless=True),
    "jxl": by_imagecodecs("jpegxl", lossless=True),
    "avif": by_imagecodecs("avif", level=100, speed=10),
    "pngs": lambda frames: b"".join(saved([frame], "PNG") for frame in frames),
    "ppms": lambda frames: b"".join(pnm(frame, 255) for frame in frames),
}
STACKS = ANIMATIONS | {
    "gif": lambda frames: saved(frames, "GIF"),
    "mpo": lambda frames: saved(frames, "MPO"),
    "jpegs": lambda frames: b"".join(saved([frame], "JPEG") for frame in frames),
    "tiff": tiff(photometric="minisblack"),
    "tiff with one header": tiff(photometric="minisblack", truncate=True),
    "imagej with one header": tiff(imagej=True, truncate=True),
    "tiff with time in its planes": tiff(
        photometric="minisblack", planarconfig="separate", metadata={"axes": "TYX"}
    ),
}


@pytest.mark.parametrize("write", ANIMATIONS.values(), ids=ANIMATIONS)
def test_an_animation_is_a_video(tmp_path, write):
    (tmp_path / "a").write_bytes(write(noise(8, 3)))
    assert_reads(tmp_path / "a", noise(8, 3))


@pytest.mark.parametrize("write", STACKS.values(), ids=STACKS)
def test_a_stack_in_a_folder_is_refused(tmp_path, write):
    single = saved(noise(8, 3)[:1], "JPEG", quality=5)
    folder_of(tmp_path, [single, write(noise(8, 3)), single])
    with pytest.raises(InputError, match=r"1\.img holds several frames"):
        streamsor.open(tmp_path)


def test_previews_are_no_frames(tmp_path):
    for number, frame in enumerate(frames := noise(8, 3)):
        with tifffile.TiffWriter(tmp_path / f"{number}.tif") as file:
            file.write(frame[::2, ::2], subfiletype=1, metadata=None)
            file.write(frame, metadata=None)
    assert_reads(tmp_path, frames)
    photos = [saved([frame, frame[:8]], "MPO") for frame in frames]
    wanted = [np.asarray(Image.open(io.BytesIO(photo))) for photo in photos]
    assert_reads(folder_of(tmp_path, photos, ".tif"), wanted)


@pytest.mark.parametrize("text", [False, True])
def test_a_truncated_netpbm_is_refused(tmp_path, text):
    contents = [pnm(frame, 255, text=text) for frame in noise(8)]
    (tmp_path / "all").write_bytes(b"".join(contents)[:-20])
    with pytest.raises(InputError, match="truncated"):
        streamsor.open(tmp_path / "all")


@pytest.mark.parametrize(
    "header", [b"P5\r\n19 16\r\n255\r\n", b"P5 19 16 255\r\n", b"P5\r19 16\r255\r"]
)
def test_the_line_end_of_a_netpbm_header_is_no_value(tmp_path, header):
    frames = noise(8)
    frames[0, 0, 0] = ord("\n")
    contents = [header + frame.tobytes() for frame in frames]
    assert_reads(folder_of(tmp_path, contents, ".pgm"), frames)
    assert open_source(tmp_path).traits.revision == 1 or not header.endswith(b"\r\n")
    (tmp_path / "all").write_bytes(b"".join(contents))
    assert_reads(tmp_path / "all", frames)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pnm(noise(4)[0], 255).replace(b"\n", b"\r\n"), "copied as text"),
        (pnm(noise(4)[0], 255, text=True).decode().encode("utf-8-sig"), "byte-order mark"),
        (pnm(noise(4)[0], 255, text=True).decode().encode("utf-16"), "byte-order mark"),
        (b"", "is empty"),
        (b"\0" * 99, "does not start like any image"),
    ],
    ids=["text mode", "UTF-8", "UTF-16", "empty", "zeros"],
)
def test_why_a_frame_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        streamsor.open(folder_of(tmp_path, [content], ".pgm"))
