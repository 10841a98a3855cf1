"""What the paper's three experiments share: runs, their plots, and the paper's metrics."""

import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch

from common import draw, option_parser, photograph, psnr, save, ssim
from torch_apda import solve


class Run(NamedTuple):
    x: torch.Tensor
    objective: np.ndarray  # at each gradient
    tau: np.ndarray
    sigma: np.ndarray


def trace(make_optimizer, loss, start, steps, dual=None):
    x = torch.nn.Parameter(start.clone())
    optimizer = make_optimizer([x])
    if dual is not None:
        optimizer.duals = [dual]
    calls, counts = [], [0]

    def closure():
        calls.append(None)
        return loss(x)

    def note(_):
        counts.append(len(calls))

    history = solve(
        optimizer, closure, tol=0, max_steps=steps, check_every=1, callback=note
    ).history
    # A step that probes takes several gradients, and the plots charge it for each.
    history = [record for record, n in zip(history, np.diff(counts), strict=True) for _ in range(n)]
    columns = [[getattr(record, name) for record in history[:steps]] for name in Run._fields[1:]]
    return Run(x.detach(), *map(np.array, columns))


def plot_runs(axes, runs, optimum, title="", least_error=1e-12):
    """The paper's three panels. Errors under `least_error` only show the optimum's own."""
    for index, (name, run) in enumerate(runs.items()):
        style = {"color": f"C{index}", "label": name, "linewidth": 1}
        steps = np.arange(1, len(run.tau) + 1)
        axes[0].semilogy(steps, np.maximum(run.objective / optimum - 1, least_error / 10), **style)
        if name.startswith(("APDA", "Condat")):  # the first step is a probe
            dots = style | {"linestyle": "none", "marker": ".", "markersize": 1.5}
            axes[1].semilogy(steps[1:], run.tau[1:], **dots)
            axes[2].semilogy(steps[1:], run.sigma[1:], **dots)
    for axis, label in zip(axes, ["relative error", "primal step", "dual step"], strict=True):
        axis.set(xlabel="gradients", title=f"{title}{label}")
    axes[0].set_ylim(bottom=least_error)


def add_legend(figure, axis):
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=5)


def image_options(docstring, arguments):
    parser = option_parser(docstring)
    parser.add_argument("--data", type=Path, help="the folder with the paper's cameraman.tiff")
    options = parser.parse_args(arguments)
    if options.data and not (options.data / "cameraman.tiff").is_file():
        sys.exit(f"error: {options.data} holds no cameraman.tiff")
    if not options.data:
        print("Without --data this uses scikit-image's camera, which is not the paper's picture.")
    return options


def cameraman(options, size):
    return photograph(options.data / "cameraman.tiff" if options.data else "camera", size)


def report_images(path, truth, runs, reference, not_plotted=None):
    """Print and plot an imaging experiment. Return PSNR and SSIM by run, in the paper's terms.

    Errors are measured from `reference`, a longer run.
    """
    figure = plt.figure(figsize=(12, 6), layout="constrained")
    top, bottom = figure.subfigures(2)
    panels, optimum = (
        top.subplots(1, 3),
        min(run.objective.min() for run in [reference, *runs.values()]),
    )
    plot_runs(panels, runs, optimum, least_error=max(100 * torch.finfo(truth.dtype).eps, 1e-7))
    add_legend(figure, panels[0])
    runs = runs | (not_plotted or {})
    axes = bottom.subplots(1, len(runs) + 1)
    draw(axes[0], truth, "truth")
    scores = {}
    for axis, (name, run) in zip(axes[1:], runs.items(), strict=True):
        scores[name] = psnr(run.x, truth, truth.max() - truth.min()), ssim(run.x, truth, 2.0)
        usual = f"{psnr(run.x, truth):.2f} dB, SSIM {ssim(run.x, truth):.3f}"
        papers = "{:.2f} dB, SSIM {:.3f}".format(*scores[name])
        print(
            f"{name:26} {usual}; in the paper's terms {papers}; objective {run.objective[-1]:.8g}"
        )
        draw(axis, run.x, f"{name}\n{usual}")
    save(figure, path)
    return scores
