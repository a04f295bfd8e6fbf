"""Films whose background and foreground are known, made without the product."""

from types import SimpleNamespace

import numpy as np
from scipy import ndimage


def texture(height, width, channels=(), seed=0):
    rough = np.random.default_rng([seed, 5]).standard_normal((height, width, *channels))
    smooth = ndimage.gaussian_filter(rough, (1.5, 1.5, *(0 for _ in channels)))
    return 120 + 18 * smooth / smooth.std()


def squares(frames, height, width, side=12, speed=1.7):
    """Two squares that cross the picture and come back."""
    truth = np.zeros((frames, height, width), bool)
    for t, mask in enumerate(truth):
        for start, row in ((0, height // 6), (width // 2, height // 2 + 2)):
            x = int(abs((start + speed * t) % (2 * (width - side)) - (width - side)))
            mask[row : row + side, x : x + side] = True
    return truth


def film(frames=60, height=48, width=64, *, colour=False, light=None, truth=None, noise=2.0):
    """`light` multiplies the background. The objects are bright, with a grain of their own."""
    rng, channels = np.random.default_rng(1), (3,) * colour
    truth = squares(frames, height, width) if truth is None else truth
    back = np.broadcast_to(texture(height, width, channels), (frames, height, width, *channels))
    if light is not None:
        light = np.asarray(light)
        back = back * light.reshape(light.shape + (1,) * (back.ndim - light.ndim))
    values = back + noise * rng.standard_normal(back.shape, np.float32)
    values[truth] = rng.uniform(215, 250, (truth.sum(), *channels))
    return SimpleNamespace(frames=np.rint(values).clip(0, 255).astype("u1"), back=back, truth=truth)


def lamp(frames, height=48, width=64):
    """A drift, and a lamp in one corner that is on for the middle third."""
    t, y, x = np.ogrid[0 : 1 : frames * 1j, 0 : 1 : height * 1j, 0 : 1 : width * 1j]
    glow = 0.4 * np.exp(-((x - 0.2) ** 2 + (y - 0.8) ** 2) / 0.2)
    return 0.7 + 0.15 * np.sin(7 * t) + glow * (np.abs(t - 0.5) < 1 / 6)


def parking(frames, arrives, height=32, width=48):
    """The film's `truth` is the passing squares, and `car` is the place that changes for good."""
    made = film(frames, height, width, truth=squares(frames, height, width, side=6))
    made.car = slice(24, 32), slice(10, 30)
    noise = np.random.default_rng(2).normal(0, 2, (frames - arrives, 8, 20))
    made.frames[(slice(arrives, None), *made.car)] = texture(8, 20, seed=4) / 3 + noise
    return made
