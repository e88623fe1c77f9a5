"""Whether two thumbnails show one picture, apart from its brightness and small marks."""

from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.similarity.signatures import SIDE


@dataclass(frozen=True)
class Tolerance:
    """Levels are out of 255. An *off* cell differs a little, and a *recoloured* one much."""

    offset: float
    brightness: float
    # More, for each level of difference to the next cell, since resizing blurs edges.
    brightness_at_edges: float
    colour: float
    share_off: float
    recolouring: float
    cells_recoloured: int


_PHOTO = Tolerance(45, 3, 0.12, 4.5, 0.3, 8, 4)
# Things on a plain ground all look much alike, and a shop shows one in many shades.
_THING = Tolerance(25, 3, 0.06, 4, 0.2, 5, 1)
_PLAIN_SHARE = 0.3
_GAINS = (0.8, 1.35)
_MIDDLE = np.pad(np.ones((SIDE - 6, SIDE - 6), np.bool_), 3).ravel()
_BATCH = 128


def are_alike(these: Array, those: Array) -> Array:
    """Row by row, and in either order."""
    alike = np.zeros(len(these), np.bool_)
    for start in range(0, len(these), _BATCH):
        one, other = (
            each[start : start + _BATCH].reshape(-1, SIDE * SIDE, 3).transpose(2, 0, 1)
            for each in (these, those)
        )
        one, other = np.ascontiguousarray(one, np.float32), np.ascontiguousarray(other, np.float32)
        is_darker = (one.sum((0, 2)) <= other.sum((0, 2)))[:, None]
        alike[start : start + _BATCH] = _compare(
            np.where(is_darker, one, other), np.where(is_darker, other, one)
        )
    return alike


def _compare(dark: Array, bright: Array) -> Array:
    """Their axes are channel, pair and cell."""
    before, after = _brightness(dark), _brightness(bright)
    is_ground = _is_ground(before)
    is_figure = ~(is_ground | _is_ground(after))
    # Cells that may have been clipped at white say little of the gain.
    gain, offset = _fit(before, after, is_figure * np.where(bright.max(0) < 200, 1, 0.02))
    left = _unexplained(dark, bright, gain, offset)
    in_brightness, in_colour = abs(_brightness(left)), abs(_colour(left))
    colour, edges = _colour(dark), _slope(before)
    # A white or black mark also takes colour away, as much as it changes the brightness.
    saturation = np.maximum(abs(colour), abs(_colour(bright)))
    recolouring = in_colour - 0.4 * (_slope(colour) + in_brightness * saturation / 64)

    def passes(most: Tolerance) -> Array:
        is_off = in_brightness > most.brightness + most.brightness_at_edges * edges
        is_off |= in_colour > most.colour
        return np.asarray(
            (abs(offset[:, 0]) < most.offset)
            & ((is_off & is_figure).sum(1) <= most.share_off * is_figure.sum(1))
            & (((recolouring > most.recolouring) & _MIDDLE).sum(1) <= most.cells_recoloured)
        )

    is_thing = (is_ground | (before >= 245)).mean(1) >= _PLAIN_SHARE
    return np.where(is_thing, passes(_THING), passes(_PHOTO))


def _fit(before: Array, after: Array, trust: Array) -> tuple[Array, Array]:
    """`after ≈ gain · before + offset`, by least squares that heed far-off cells less each time."""
    weights = trust = trust.astype(np.float32) + np.float32(1e-4)
    for _ in range(5):
        weights = weights / weights.sum(1, keepdims=True)
        means = [np.vecdot(weights, each)[:, None] for each in (before, after)]
        x, y = before - means[0], after - means[1]
        # The constant pulls the gain toward 1 where there is little to fit it on.
        gain = (np.vecdot(weights * x, y) + 4) / (np.vecdot(weights * x, x) + 4)
        gain = gain.clip(*_GAINS)[:, None]
        weights = trust / (4 + (y - gain * x) ** 2)
    return gain, means[1] - gain * means[0]


def _unexplained(dark: Array, bright: Array, gain: Array, offset: Array) -> Array:
    """Some of a cell's pixels may have been clipped, so it may have changed less than the fit."""
    fitted = gain * dark + offset
    capped, floored = np.minimum(fitted, 255), np.maximum(fitted, 0)
    low = capped - np.maximum(capped - dark, 0) * ((fitted - 64) / 128).clip(0, 1)
    high = floored + np.maximum(dark - fitted, 0) * ((64 - fitted) / 64).clip(0, 1)
    return np.asarray(bright - np.minimum(np.maximum(bright, low), high))


def _is_ground(brightness: Array) -> Array:
    median = np.sort(brightness, axis=1)[:, [SIDE * SIDE // 2]]
    return np.asarray(abs(brightness - median) <= 2)


def _brightness(channels: Array) -> Array:
    return np.asarray(0.299 * channels[0] + 0.587 * channels[1] + 0.114 * channels[2])


def _colour(channels: Array) -> Array:
    """JPEG's Cb and Cr, as one complex number."""
    brightness = _brightness(channels)
    return np.asarray(0.564 * (channels[2] - brightness) + 0.713j * (channels[0] - brightness))


def _slope(cells: Array) -> Array:
    down, across = np.asarray(np.gradient(cells.reshape(-1, SIDE, SIDE), axis=(1, 2)))
    return np.asarray(np.sqrt(abs(down) ** 2 + abs(across) ** 2).reshape(cells.shape))
