"""`background` beside OpenCV's subtractors and the temporal median, on labelled and long films."""

import time
import warnings

import h5py
import numpy as np

from bench.large import forget, large_movie, score_of_mask
from bench.measure import best_of, f_measure, fresh, import_streamsor, table, timed

MEDIAN_THRESHOLD = 25
RATE = 25  # frames a second


def decoded(path, form="rgb24"):
    import av

    with av.open(path) as video:
        video.streams.video[0].thread_type = "AUTO"
        yield from (frame.to_ndarray(format=form) for frame in video.decode(video=0))


def load(path, variant):
    if path.suffix == ".h5":
        return h5py.File(path)["frames"][:]
    frames = np.stack(list(decoded(path, "gray" if variant == "grey" else "rgb24")))
    if variant == "changing light":
        y, x = np.ogrid[0 : 1 : frames.shape[1] * 1j, 0 : 1 : frames.shape[2] * 1j]
        lamp = 0.3 * np.exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.15)[..., None]
        for frame, t in zip(frames, np.arange(len(frames)) / len(frames), strict=True):
            gain = 0.65 + 0.15 * np.sin(9 * t) + lamp * (0.35 < t < 0.7)
            frame[...] = np.rint(frame * gain).clip(0, 255)
    return frames


def ours(frames):
    import streamsor

    return np.asarray(streamsor.background(frames).mask)


def opencv(frames, name):
    """Shadows, which it marks as 127, do not count."""
    import cv2

    subtractor = getattr(cv2, f"createBackgroundSubtractor{name}")()
    for frame in frames:
        yield cv2.medianBlur((subtractor.apply(frame) == 255).view("u1"), 5)


def temporal_median(frames):
    """Of a hundred frames, which is as good as that of all and much faster."""
    import cv2

    some = frames[np.linspace(0, len(frames) - 1, 100).astype(int)]
    back = np.sort(np.moveaxis(some, 0, -1), kind="stable")[..., 50].copy()
    for frame in frames:
        size = cv2.absdiff(frame, back)
        size = size if size.ndim == 2 else np.maximum.reduce(cv2.split(size))
        yield cv2.medianBlur((size > MEDIAN_THRESHOLD).view("u1"), 5)


METHODS = {
    "`background`": ours,
    "MOG2": lambda frames: list(opencv(frames, "MOG2")),
    "KNN": lambda frames: list(opencv(frames, "KNN")),
    "temporal median": lambda frames: list(temporal_median(frames)),
}


def contender(method, path, variant):
    warnings.simplefilter("ignore")
    frames = load(path, variant)
    METHODS[method](frames[:30, :64, :64].copy())  # this does the imports
    with timed():
        masks = METHODS[method](frames)
    masks = np.asarray(masks, bool)
    report = {"flood": masks[1:].mean(axis=(1, 2)).max()}  # OpenCV marks all of a first frame
    if (truth := path.with_name(f"{path.stem}_truth.h5")).exists():
        labels = h5py.File(truth)["labels"][:]
        found, wanted = masks & ~np.isin(labels, (85, 170)), labels == 255
        report["score"] = f_measure(found, wanted)
    return report


def compared(path, variant, repeats):
    return best_of({name: (contender, name, path, variant) for name in METHODS}, repeats)


def scenes(arguments):
    paths = sorted(arguments.scenes.glob("*.mp4"))
    for variant in ("as filmed", "changing light", "grey"):
        runs = [compared(path, variant, arguments.repeats) for path in paths]
        own, rows = sum(each["`background`"].seconds for each in runs), []
        for name in METHODS:
            scores = [each[name].score for each in runs]
            seconds = sum(each[name].seconds for each in runs)
            cells = [f"{score:.2f}" for score in (*scores, np.mean(scores))]
            rows.append([name, *cells, f"{seconds:.2f} ({seconds / own:.2f}x)"])
        table([variant, *(path.stem for path in paths), "mean", "seconds (over ours)"], rows)


def clips(arguments):
    highway, lobby = (compared(arguments.clips / f"{n}.h5", "", 1) for n in ("highway", "lobby"))
    rows = [[name, f"{highway[name].score:.3f}", f"{lobby[name].flood:.0%}"] for name in METHODS]
    table(["", "highway: F-measure", "lobby: the fullest mask"], rows)


def from_file(path, output, memory=None):
    streamsor = import_streamsor()
    with timed():
        result = streamsor.background(
            path, memory=memory, output=output, parts=["mask"], overwrite=True
        )
    return {"rank": result.rank, "passes": result.passes}


def long_film(inputs):
    """`benchmark.py large rpca` times `rpca` on the same film."""
    scene, path = large_movie(inputs)
    output = inputs.folder / "movie-mask.h5"
    forget(path)
    started = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        while file.read(2**24):
            pass
    read = time.perf_counter() - started
    forget(path)
    run = fresh(from_file, path, output, "1GB")
    print(
        f"background of {len(scene)} x 720 x 1280 uint8, budget 1GB, from a cold cache: "
        f"rank {run.rank}, {run.passes} passes, {run.seconds:.1f} s, peak {run.peak / 1e6:.0f} MB, "
        f"F-measure {score_of_mask(output, scene):.3f}; a plain cold read takes {read:.1f} s\n",
        flush=True,
    )
    output.unlink()


def write_video(path, frames, form, options):
    import av

    with av.open(path, "w") as video:
        stream = video.add_stream("libx264", RATE, options, width=1920, height=1080)
        stream.thread_type = "AUTO"
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, form)))
        video.mux(stream.encode())


def opencv_from_file(path, output):
    import cv2  # noqa: F401

    with timed():
        masks = (255 * mask for mask in opencv(decoded(path), "MOG2"))
        write_video(output, masks, "gray", {"preset": "ultrafast"})


def full_hd(inputs, arguments):
    from streamsor.matrices import Scene

    scene, output = Scene(1500, 1080, 1920), inputs.folder / "hd-mask.mp4"
    if not (path := arguments.video or inputs.folder / "hd.mp4").exists():
        greys = (scene[t] for t in range(len(scene)))
        frames = (np.stack([grey, grey - (grey >> 3), 255 - (grey >> 1)], 2) for grey in greys)
        write_video(path, frames, "rgb24", {"preset": "veryfast", "b": "8M"})
    contenders = {
        "PyAV, MOG2 and x264 at its fastest": (opencv_from_file, path, output),
        "`background`, with 1GB": (from_file, path, output, "1GB"),
        "`background`": (from_file, path, output),
    }
    runs = best_of(contenders, arguments.repeats)
    frames = sum(1 for _ in decoded(output, "gray"))
    rows = [
        [name, f"{r.seconds:.1f}", f"{frames / r.seconds:.0f}", f"{r.peak / 1e6:.0f}"]
        for name, r in runs.items()
    ]
    megabits = 8e-6 * path.stat().st_size * RATE / frames
    table([f"{frames} frames, {megabits:.1f} Mbit/s", "seconds", "frames/s", "peak MB"], rows)
    if not arguments.video:
        found = np.stack(
            [each > 127 for t, each in enumerate(decoded(output, "gray")) if not t % 50]
        )
        truth = scene.truth(slice(None, None, 50))
        print(f"F-measure {f_measure(found, truth):.3f}\n")
    output.unlink()


def run(inputs, arguments):
    parts = arguments.only or ["scenes", "clips", "long", "hd"]
    if "scenes" in parts and arguments.scenes:
        scenes(arguments)
    if "clips" in parts and arguments.clips:
        clips(arguments)
    if "long" in parts:
        long_film(inputs)
    if "hd" in parts:
        full_hd(inputs, arguments)
