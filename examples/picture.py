"""A picture with all that must survive from the file that is read to the file that is written."""

import math
from dataclasses import dataclass, field

import numpy as np

MOST_PIXELS = 25_000_000

# For each EXIF orientation: whether to mirror, and then how many quarter turns to make.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}


class ImageError(Exception):
    """A problem with a user's file, said in one line."""


@dataclass
class Picture:
    pixels: np.ndarray  # any axes of a stack, then rows, columns and channels
    mode: str  # L, RGB or CMYK; an X for each further band; and A if the last channel is alpha
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # across and down
    bits: int | None = None  # if fewer than the dtype has
    is_premultiplied: bool = False
    keeps_channel_axis: bool = False  # in an array, even with one channel
    no_data: float | np.ndarray | None = None  # the sample, or the whole colour, declared as none
    display_table: np.ndarray | None = None  # the colour in which each intensity is shown
    tiff_options: dict = field(default_factory=dict)  # what only a TIFF can hold
    png_chunks: dict = field(default_factory=dict)  # what only a PNG can hold
    metadata_names: set[str] = field(default_factory=set)  # of all that its file held
    notes: list[str] = field(default_factory=list)  # on whatever reading has changed

    @property
    def colours(self):
        return self.pixels[..., : len(self.mode.removesuffix("A"))]

    @property
    def peak(self):
        """The value of white."""
        if self.pixels.dtype.kind == "f":
            return 1.0
        return 2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max

    def declared_empty(self):
        """Which of `colours` hold the no-data value, or are wholly transparent."""
        if self.no_data is None:
            is_empty = np.zeros(self.colours.shape, bool)
        elif np.ndim(self.no_data):
            is_empty = np.zeros(self.colours.shape, bool)
            is_empty |= (self.colours[..., :3] == self.no_data).all(-1, keepdims=True)
        elif math.isnan(self.no_data):
            is_empty = np.isnan(self.colours)
        else:
            is_empty = self.colours == self.no_data
        if self.mode.endswith("A"):
            is_empty |= self.pixels[..., -1:] == 0
        return is_empty

    def layers(self):
        """Indices of the parts that are restored separately: slices, and bands beyond colour."""
        count = len(self.mode.rstrip("XA"))
        bands = [slice(count), *(slice(k, k + 1) for k in range(count, self.colours.shape[-1]))]
        return [(*at, ..., band) for at in np.ndindex(self.pixels.shape[:-3]) for band in bands]

    def assign(self, index, values, where):
        """Store values that have white at 1, where `where` is true."""
        values, dtype = values * np.float64(self.peak), self.pixels.dtype
        if self.is_premultiplied and dtype.kind == "u" and index[-1].start is None:
            values = np.minimum(values, self.pixels[(*index[:-1], slice(-1, None))])
        if dtype.kind != "f":
            values = values.round().clip(np.iinfo(dtype).min, np.nextafter(self.peak + 1.0, 0))
        self.pixels[index][where] = self._beside_no_data(values.astype(dtype)[where])

    def _beside_no_data(self, samples):
        """A restored sample must not turn into a hole, as clipping at 0 would make it."""
        if self.no_data is None or np.ndim(self.no_data):
            return samples
        is_hole = samples == self.no_data
        if samples.dtype.kind == "f":
            samples[is_hole] = np.nextafter(samples[is_hole], np.inf)
        elif is_hole.any():
            samples[is_hole] = self.no_data + (1 if self.no_data < self.peak else -1)
        return samples

    def turn_upright(self, orientation):
        mirror, turns = _UPRIGHT.get(orientation, (0, 0))
        self.pixels = np.rot90(np.flip(self.pixels, -2) if mirror else self.pixels, turns, (-3, -2))
        if turns % 2 and self.dpi:
            self.dpi = self.dpi[::-1]
        return self


def check_size(*sizes):
    if math.prod(sizes) > MOST_PIXELS:
        shown = " x ".join(map(str, sizes))
        raise ImageError(f"{shown} is over the limit of {MOST_PIXELS:,} pixels; shrink it")
