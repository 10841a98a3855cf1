"""A picture to judge a restoration by."""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

from common import draw, save

_DETAIL = 256  # pixels


def save_comparison(path, images):
    """Draw `{title: (channels, rows, columns)}` at one contrast; and their middles, if large."""
    images = {title: (1 - x[:3]) * (1 - x[3]) if len(x) == 4 else x for title, x in images.items()}
    last = [*images.values()][-1]
    stride = math.ceil(max(last.shape) / 1000)
    views = [np.s_[:, ::stride, ::stride]]
    if min(last.shape[1:]) > 2 * _DETAIL:
        views.append(
            (..., *(slice((n - _DETAIL) // 2, (n + _DETAIL) // 2) for n in last.shape[1:]))
        )
    samples = last[views[0]][last[views[0]].isfinite()].numpy()
    low, high = np.percentile(samples, [0.5, 99.5]) if samples.size else (0, 1)
    size = 6.5 * len(images), 6.8 * len(views)
    figure, axes = plt.subplots(
        len(views), len(images), figsize=size, squeeze=False, layout="constrained"
    )
    for row, view in zip(axes, views, strict=True):
        for axis, (title, x) in zip(row, images.items(), strict=True):
            shown = torch.nan_to_num((x[view] - low) / (high - low or 1))
            draw(axis, shown.squeeze(0), title if view is views[0] else "the middle, enlarged")
    save(figure, path)
