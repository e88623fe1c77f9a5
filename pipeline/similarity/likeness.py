"""Whether two images show one picture, apart from small crops, brightness and small marks.

Each thumbnail of one is lined up with each of the other. Two are alike if their coarse cells agree,
after fitting a change of brightness, and so does their fine detail.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array, string_buffers
from equipoise.pipeline.similarity.alignment import blurring, cut, find_cuts
from equipoise.pipeline.similarity.thumbnails import NEUTRAL, SIDE, THUMBNAIL_BYTES, planes


@dataclass(frozen=True)
class Tolerance:
    """Levels are out of 255. An *off* cell differs a little, and a *recoloured* one much."""

    offset: float
    # The width in cells of a blur of the differences, which evens out noise but not a new shade.
    blur: float
    brightness: float
    # More, for each level of difference to the next cell, since resizing blurs edges.
    brightness_at_edges: float
    colour: float
    share_off: float
    recolouring: float
    # More, for each level of colour that an edge or a mark could have moved.
    recolouring_at_edges: float
    cells_recoloured: int


_PHOTO = Tolerance(
    offset=45,
    blur=0,
    brightness=3,
    brightness_at_edges=0.12,
    colour=4.5,
    share_off=0.3,
    recolouring=8,
    recolouring_at_edges=0.4,
    cells_recoloured=4,
)
# Things on a plain ground all look much alike, and a shop shows one in many shades.
_THING = Tolerance(
    offset=35,
    blur=1,
    brightness=5,
    brightness_at_edges=0,
    colour=2.5,
    share_off=0.1,
    recolouring=4,
    recolouring_at_edges=0.1,
    cells_recoloured=2,
)
# A thing in grey may be another product, so it is a copy only if it has the very same brightness.
_GREY_THING, _GREY_GAIN = replace(_THING, offset=3, brightness=1.5), 0.03
_PLAIN_SHARE = 0.3
_GAINS = (0.8, 1.35)
_MIDDLE = np.pad(np.ones((SIDE - 6, SIDE - 6), np.bool_), 3).ravel()
# Fainter detail may come from rounding. Of the rest, unrelated pictures oppose each other in half.
_LEAST_DETAIL, _MOST_OPPOSED, _MOST_OPPOSED_AT_A_GLANCE = 0.75, 0.08, 0.36
_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344, -0.714], [1, 1.772, 0]], np.float32)
_BATCH = 128


class _Cells(NamedTuple):
    """Thumbnails as numbers. Colour is 0 where there is none."""

    brightness: Array
    colour: Array


def split_thumbnails(images: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """Return the thumbnails in binary values as rows, and the n + 1 bounds of each value's."""
    data, offsets = string_buffers(one_array(images))
    rows = data[offsets[0] : offsets[-1]].reshape(-1, THUMBNAIL_BYTES)
    return rows, (offsets - offsets[0]) // THUMBNAIL_BYTES


def is_grey(thumbnails: Array) -> Array:
    """Check which thumbnails have no colour at all."""
    return np.asarray((planes(thumbnails)[1] == NEUTRAL).all((1, 2, 3)))


def are_alike(these: pa.Array, those: pa.Array) -> Array:
    """Compare images row by row, given the thumbnails of each. Their order does not matter."""
    (ours, our_bounds), (theirs, their_bounds) = split_thumbnails(these), split_thumbnails(those)
    alike = np.array(pc.equal(these, those))
    for one, other in ((0, 0), (0, 1), (1, 0), (1, 1)):
        rows = np.flatnonzero(
            ~alike & (np.diff(our_bounds) > one) & (np.diff(their_bounds) > other)
        )
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            # Inside its border a thing has little ground left to be known by.
            alike[batch] = _are_alike(
                ours[our_bounds[batch] + one],
                theirs[their_bounds[batch] + other],
                are_things=bool(one and other),
            )
    return alike


def _are_alike(these: Array, those: Array, *, are_things: bool) -> Array:
    is_darker = (these.sum(1) <= those.sum(1))[:, None]
    darker, brighter = np.where(is_darker, these, those), np.where(is_darker, those, these)
    # Lining up takes most of the time, and a glance at the coarse cells rules out most pairs.
    coarse = (_coarse(planes(each)[0]) for each in (these, those))
    is_open = _opposed_share(*coarse) <= _MOST_OPPOSED_AT_A_GLANCE
    alike = np.zeros(len(these), np.bool_)
    # They are first tried as they are, since a mark or a glare could pull them out of line.
    for lines_up in (False, True):
        if len(rows := np.flatnonzero(is_open & ~alike)):
            dark, bright = _cells(darker[rows]), _cells(brighter[rows])
            dark, bright = _lined_up(dark, bright) if lines_up else (dark, bright)
            one_is_grey = is_grey(darker[rows]) != is_grey(brighter[rows])
            details_agree = _opposed_share(dark.brightness, bright.brightness) <= _MOST_OPPOSED
            alike[rows] = details_agree & _cells_agree(dark, bright, one_is_grey, are_things)
    return alike


def _cells(thumbnails: Array) -> _Cells:
    brightness, colour = planes(thumbnails)
    return _Cells(brightness.astype(np.float32), colour - np.float32(NEUTRAL))


def _lined_up(one: _Cells, other: _Cells) -> tuple[_Cells, _Cells]:
    cuts = find_cuts(one.brightness, other.brightness)
    return _Cells(*(cut(each, cuts) for each in one)), _Cells(*(cut(each, -cuts) for each in other))


def _opposed_share(one: Array, other: Array) -> Array:
    """Measure how often two squares' details have opposite signs, where both have some.

    A detail is what varies both down and across. That leaves out the lines and margins that pages
    of one layout share, and keeps their words.
    """
    down = (each[:, 2:] - each[:, :-2] for each in (one, other))
    a, b = ((each[..., 2:] - each[..., :-2]) / 2 for each in down)
    in_both = np.minimum(abs(a), abs(b)) > _LEAST_DETAIL
    return np.asarray((in_both & (a * b < 0)).sum((1, 2)) / np.maximum(in_both.sum((1, 2)), 1))


def _coarse(brightness: Array) -> Array:
    rows = brightness[:, ::2] + brightness[:, 1::2].astype(np.float32)
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def _in_rgb(brightness: Array, colour: Array) -> Array:
    """Return the coarse cells, by channel, pair and cell."""
    channels = np.concatenate([_coarse(brightness)[:, None], colour], axis=1).reshape(
        -1, 3, SIDE * SIDE
    )
    return np.asarray(_TO_RGB @ channels).transpose(1, 0, 2)


def _cells_agree(darker: _Cells, brighter: _Cells, one_is_grey: Array, are_things: bool) -> Array:
    """Check that most coarse cells agree, and that hardly any in the middle changes its colour."""
    has_colour = ~one_is_grey[:, None, None, None]
    dark, bright = (
        _in_rgb(each.brightness, each.colour * has_colour) for each in (darker, brighter)
    )
    before, after = _brightness(dark), _brightness(bright)
    is_ground = _is_ground(before)
    is_figure = ~(is_ground | _is_ground(after))
    # Cells that may have been clipped at white say little of the gain.
    gain, offset = _fit(before, after, is_figure * np.where(bright.max(0) < 200, 1, 0.02))
    left = _unexplained(dark, bright, gain, offset)
    colour, edges = _colour(dark), _slope(before)
    # A white or black mark also takes colour away, as much as it changes the brightness.
    saturation = np.maximum(abs(colour), abs(_colour(bright)))
    moved = _slope(colour) + abs(_brightness(left)) * saturation / 64

    def passes(most: Tolerance) -> Array:
        blurred = _blurred(left, most.blur)
        in_brightness, in_colour = abs(_brightness(blurred)), abs(_colour(blurred))
        is_recoloured = in_colour > most.recolouring + most.recolouring_at_edges * moved
        is_off = in_brightness > most.brightness + most.brightness_at_edges * edges
        is_off |= in_colour > most.colour
        return np.asarray(
            (abs(offset[:, 0]) < most.offset)
            & ((is_off & is_figure).sum(1) <= most.share_off * is_figure.sum(1))
            & ((is_recoloured & _MIDDLE).sum(1) <= most.cells_recoloured)
        )

    is_thing = are_things | ((is_ground | (before >= 245)).mean(1) >= _PLAIN_SHARE)
    as_grey_thing = passes(_GREY_THING) & (abs(gain[:, 0] - 1) < _GREY_GAIN)
    as_grey_thing &= _is_shaded(before, darker.colour + brighter.colour)
    return np.select([~is_thing, one_is_grey], [passes(_PHOTO), as_grey_thing], passes(_THING))


def _is_shaded(brightness: Array, colour: Array) -> Array:
    """Check that most coloured cells have shading. A flat grey shape need not come from them."""
    is_coloured = abs(colour).max(1).reshape(brightness.shape) > 8
    return np.asarray((is_coloured & (_slope(brightness) < 0.5)).sum(1) <= is_coloured.sum(1) / 4)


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


def _blurred(cells: Array, width: float) -> Array:
    if not width:
        return cells
    weights = blurring(width, SIDE)
    return np.asarray(weights @ cells.reshape(-1, SIDE, SIDE) @ weights.T).reshape(cells.shape)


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
