"""How a decoder may use threads without hiding damage.

By default, PyAV lets threads share the slices of a frame. FFmpeg then drops the errors of those
slices in H.264, H.265 and MPEG-2, so that is not done for them. Threads take whole frames instead.
"""

from collections.abc import Generator, Iterable
from itertools import chain
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from av import Packet, VideoFrame, VideoStream


# On damaged files, these decoders were found to refuse the same ones with threads as without.
_OVERLAPPING = (
    *("h264", "hevc", "mpeg4", "vp9"),
    *("dnxhd", "dvvideo", "ffv1", "ffvhuff", "huffyuv", "jpeg2000", "magicyuv", "png", "prores"),
    "utvideo",
)
_MOST_THREADS = 8  # each holds an unfinished frame


def in_turn(stream: "VideoStream", threads: int = 1) -> None:
    """Set up a decoder that is to judge damage. Call this before it decodes."""
    codec = stream.codec_context
    if codec.name == "vp8":
        # This one sees that a frame's header runs out only if it is set to share slices. Most
        # files have one partition in each frame, and then the second thread stays idle.
        codec.thread_count = max(2, min(threads, _MOST_THREADS))
    elif codec.name == "libdav1d" and not _logs():  # AV1, which refuses the same files either way
        codec.thread_count = min(threads, _MOST_THREADS)
    else:
        codec.thread_count = 1


def can_overlap(codec: str) -> bool:
    """Whether the decoder of this name may be given to `overlapped`."""
    return codec in _OVERLAPPING and not _logs()


def _logs() -> bool:
    """Whether FFmpeg's messages go to Python, which PyAV does only on request.

    A thread that has a message once the interpreter is exiting never gets the GIL, and its decoder
    would wait for it for ever.
    """
    import av

    return av.logging.get_level() is not None


def overlapped(
    stream: "VideoStream", packets: Iterable["Packet"], threads: int
) -> Generator["VideoFrame", None, int | None]:
    """The frames of a stream with one in each packet, decoded several at a time.

    This stops at the first doubt, and returns how many frames it gave, or else None. It does not
    judge the doubt, because an error arrives some packets late.
    """
    import av

    codec = stream.codec_context
    codec.options = {"err_detect": "explode"}
    # One thread is usually waiting, for a reference or for its frame to be taken. So there is one
    # more than there are cores, as in FFmpeg's own default.
    codec.thread_type, codec.thread_count = "FRAME", min(threads + 1, _MOST_THREADS)
    sent = given = 0
    try:
        for packet in chain(packets, [None]):
            sent += packet is not None
            for frame in codec.decode(packet):
                if frame.is_corrupt:  # how it was repaired may depend on the threads
                    return given
                yield frame
                given += 1
    except av.FFmpegError:
        return given
    finally:
        # The threads stop and drop their frames now, and not whenever the decoder is collected.
        codec.flush_buffers()
    # PyAV drops an error that follows a frame in the last call. Only the count shows it.
    return None if given == sent else given
