"""Seeded inputs for `denoise`: many kinds of scene, of many sizes, under many kinds of noise."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import skimage.data
from PIL import Image, ImageDraw, ImageFont

SIDES = [32, 48, 64, 96, 128, 192, 256, 384, 512, 1024]
SIDE_ODDS = np.array([4, 4, 10, 6, 10, 4, 6, 2, 2, 0.5])
LEVELS = [0, 0.001, 0.003, 0.01, 0.03, 0.06, 0.12, 0.25]  # of a scene that runs from 0 to 1
LEVEL_ODDS = np.array([1, 1, 2, 2, 2, 1, 1, 0.5])


class Case(NamedTuple):
    scene: str
    noise: str
    level: float
    truth: np.ndarray
    noisy: np.ndarray
    channel_dim: int | None


def stock_picture(random, side, names, mode="L"):
    """One of scikit-image's: shrunk, or cropped with its own grain."""
    image = Image.fromarray(getattr(skimage.data, random.choice(names))()).convert(mode)
    if side < min(image.size) and random.random() < 0.3:
        left, top = (random.integers(size - side) for size in image.size)
        return np.array(image.crop((left, top, left + side, top + side))) / 255
    scale = min(side / min(image.size), 1)
    sizes = [round(scale * size) for size in image.size]
    bands = [band.convert("F").resize(sizes, Image.BICUBIC) for band in image.split()]
    return np.stack(bands, -1).squeeze().clip(0, 255) / 255


def photograph(random, side):
    names = ["camera", "astronaut", "coins", "clock", "rocket", "moon", "chelsea", "coffee", "cell"]
    return stock_picture(random, side, names)


def colour_photograph(random, side):
    names = ["astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry"]
    return stock_picture(random, side, names, "RGB")


def texture(random, side):
    return stock_picture(random, side, ["grass", "gravel", "brick"])


def text(random, side):
    paper, ink = [(255, 0), (230, 30), (20, 240)][random.integers(3)]
    page, height = Image.new("L", (side, side), paper), int(random.integers(8, 22))
    pen, letters = ImageDraw.Draw(page), list("etaoinshrdlucmfwypTHE0123     ")
    pen.fontmode = random.choice(["L", "L", "1"])
    for row in range(2, side, round(height * random.uniform(1.1, 2))):
        line = "".join(random.choice(letters, side // 3))
        pen.text((3, row), line, ink, ImageFont.load_default(height))
    return np.array(page) / 255


def chart(random, side):
    """Spokes, rings, bars or squares, down to the finest that the pixels can show."""
    y, x = np.mgrid[:side, :side] - side / 2 + 0.3
    period = random.integers(1, 9)
    waves = [
        np.sin(random.integers(12, 72) * np.arctan2(y, x)) * (np.hypot(y, x) < 0.47 * side),
        np.cos(random.uniform(0.5, 3) * (x**2 + y**2) / side),
        np.sin(np.pi * np.where(y > 0, x, y) / (1 + (x + side / 2) * 5 // side)),
        (-1.0) ** (x // period + y // period),
    ][random.integers(4)]
    return 0.5 + random.choice([0.3, 0.5]) * (np.sign(waves) if random.random() < 0.5 else waves)


def phantom(random, side):
    image = Image.fromarray(skimage.data.shepp_logan_phantom().astype(np.float32))
    return np.array(image.resize((side, side), random.choice([Image.NEAREST, Image.BILINEAR])))


def stars(random, side):
    count = max(int(side**2 * 10 ** random.uniform(-3.3, -1.3)), 3)
    field = np.zeros((side, side))
    field[tuple(random.integers(side, size=(2, count)))] = 10 ** random.uniform(-1.5, 0, count)
    field = scipy.ndimage.gaussian_filter(field, random.choice([0, 0.7, 1.2, 2]))
    return field / field.max() + random.choice([0, 0.02])


def blobs(random, side, ndim=2):
    places, field = np.indices([side] * ndim).T / side, 0
    for _ in range(random.integers(1, 8)):
        radii = np.linalg.norm(places - random.uniform(0.2, 0.8, ndim), axis=-1)
        profile = (radii / random.uniform(0.05, 0.3)) ** random.choice([2, 4, 12])
        field = field + random.uniform(0.2, 1) * np.exp(-profile)
    return field / field.max() + 0.01


def random_field(random, side):
    """Clouds or terrain, whose spectrum falls as a power of the frequency."""
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 1 / side
    white = np.fft.fft2(random.normal(size=(side, side)))
    return unit_range(np.fft.ifft2(white / radii ** random.uniform(1, 2.5)).real)


def signal(random, side):
    length = 8 * side
    time, is_event = np.linspace(0, 1, length), random.random(length) < random.uniform(0.01, 0.05)
    events = random.normal(size=length) * is_event
    shapes = [
        events.cumsum(),
        scipy.ndimage.gaussian_filter1d(abs(events), random.uniform(0.3, 3)),
        np.sin(2 * np.pi * random.uniform(2, length / 12) * time),
        np.sin(random.uniform(0.1, 1) * length * time**2),
        np.sin(9 * time) + (time > 0.4) - abs(3 * time - 2),
    ]
    return unit_range(shapes[random.integers(5)])


def volume(random, side):
    side = round(6 * side ** (1 / 3))
    if random.random() < 0.5:
        return blobs(random, side, 3)
    pores = scipy.ndimage.gaussian_filter(random.normal(size=[side] * 3), random.uniform(1, 4)) > 0
    return 0.2 + 0.6 * scipy.ndimage.gaussian_filter(1.0 * pores, random.choice([0, 0.7]))


def unit_range(values):
    return (values - values.min()) / (np.ptp(values) or 1)


SCENES = [
    photograph, photograph, colour_photograph, texture, text, chart, phantom, stars, blobs,
    random_field, signal, volume,
]  # fmt: skip
NOISES = ["white", "white", "correlated", "photons", "photons and read", "8-bit", "16-bit"]


def with_noise(random, truth, noise, level, channel_dim):
    """The truth and the data, both in the data's units. Integers are rounded and clipped."""
    white = random.normal(size=truth.shape)
    if noise == "correlated":
        widths = np.full(truth.ndim, random.uniform(0.5, 1.2))
        widths[-1] *= channel_dim is None
        blurred = scipy.ndimage.gaussian_filter(white, widths)
        return truth, truth + level * blurred / blurred.std()
    if noise.startswith("photons") and level:
        counts = truth.clip(0) * truth.mean() / level**2
        read = 0.5 * np.sqrt(counts.mean()) * white if "read" in noise else 0
        return counts, (random.poisson(counts) + read).astype(np.float32)
    if noise.endswith("bit"):
        top, dtype = (255, np.uint8) if noise == "8-bit" else (65535, np.uint16)
        truth = top * truth.clip(0, 1)
        return truth, (truth + top * level * white).round().clip(0, top).astype(dtype)
    return truth, (truth + level * white).astype(np.float32)


def mixed_input(seed, scenes=SCENES):
    random, scene = np.random.default_rng(seed), scenes[seed % len(scenes)]
    truth = scene(random, int(random.choice(SIDES, p=SIDE_ODDS / SIDE_ODDS.sum()))).astype(float)
    channel_dim = -1 if truth.ndim == 3 and truth.shape[-1] == 3 else None
    noise, level = (
        str(random.choice(NOISES)),
        random.choice(LEVELS, p=LEVEL_ODDS / LEVEL_ODDS.sum()),
    )
    pair = with_noise(random, truth, noise, level, channel_dim)
    return Case(scene.__name__.replace("_", " "), noise, float(level), *pair, channel_dim)
