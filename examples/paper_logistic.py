"""The paper's sparse logistic regression: APDA against Condat-Vu and FISTA.

Usage: python examples/paper_logistic.py [FILE ...] [--data FOLDER]

A file named like one of the paper's sets gets the paper's settings. Any other gets a small sweep,
as does scikit-learn's digits (odd against even), which is used when there is no file.
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import torch
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

import libsvm_files
from common import option_parser, save
from paper_common import add_legend, plot_runs, trace
from torch_apda import APDA, FISTA, L1, AcceleratedAPDA, Compose, CondatVu


class Settings(NamedTuple):
    rows: int  # tells the paper's set from others of the same name, such as its test split
    rule: str
    beta: float
    tau: float  # for Condat-Vu, as is sigma
    sigma: float
    optimum: float


PAPER = {
    "ijcnn": Settings(35000, "strongly_convex", 2.68e3, 9.869e-4, 11.25, 9034.985436395973),
    "mushrooms": Settings(8124, "paper", 31.6, 9.936e-4, 5.878, 675.9896825919595),
    "a9a": Settings(32561, "paper", 5.18e4, 2.655e-4, 78.96, 12123.188294441956),
    "covtype": Settings(581012, "paper", 0.373, 7.728e-6, 1e-6, 392908.30868796416),  # not run here
}


def experiment(name, features, labels, steps):
    """Return the runs by name, and the optimum."""
    signed = sp.diags(-labels) @ normalize(sp.csr_matrix(features))  # the authors' scaling
    weight = 0.005 * abs(signed.sum(0)).max()
    lipschitz = randomized_svd(signed, 1, n_iter=30, random_state=0)[1][0] ** 2 / 4
    margins, start = Compose(signed), torch.zeros(signed.shape[1], dtype=torch.float64)

    def run(kind, steps=steps, **options):
        make = partial(kind, regularizer=L1(weight), **options)
        return trace(
            make, lambda x: -torch.nn.functional.logsigmoid(-margins(x)).sum(), start, steps
        )

    def best(kind, candidates):
        return min(candidates, key=lambda options: run(kind, steps // 4, **options).objective[-1])

    known = [
        setting
        for key, setting in PAPER.items()
        if name.lower().startswith(key) and setting.rows == len(labels)
    ]
    if known:
        adaptive = {"rule": known[0].rule, "beta": known[0].beta}
        fixed = {"tau": known[0].tau, "sigma": known[0].sigma}
    else:
        sigmas = lipschitz * np.logspace(-3, 0, 4)
        adaptive = best(APDA, [{"rule": "paper", "beta": sigma**2} for sigma in sigmas])
        fixed = best(
            CondatVu, [{"tau": 1 / (lipschitz + sigma), "sigma": sigma} for sigma in sigmas]
        )
    runs = {
        "APDA, tuned": run(APDA, **adaptive),
        "Condat-Vu, tuned": run(CondatVu, **fixed),
        "APDA, default": run(APDA),
        "AcceleratedAPDA": run(AcceleratedAPDA),
        "FISTA": run(FISTA, tau=1 / lipschitz),
    }
    optimum = known[0].optimum if known else run(AcceleratedAPDA, 4 * steps).objective.min()
    source = "the authors'" if known else "from a longer run"
    print(f"{name}: lambda {weight:.6f}, optimum {optimum:.10g} ({source})")
    for title, found in runs.items():
        close = np.flatnonzero(found.objective / optimum - 1 <= 1e-8)
        when = f"at gradient {close[0] + 1}" if len(close) else "never"
        print(f"  {title:17} ends {found.objective[-1] - optimum:8.1e} above; relative 1e-8 {when}")
    return runs, optimum


def datasets(options):
    files = list(options.files)
    if options.data:
        found = [path for key in PAPER for path in sorted(options.data.glob(f"{key}*"))]
        if not found:
            raise libsvm_files.LibsvmError(f"{options.data}: holds none of {', '.join(PAPER)}")
        files += found
    if not files:
        features, digits = load_digits(return_X_y=True)
        return [("digits", features, 2.0 * (digits % 2) - 1)]
    return [(path.name, *libsvm_files.read(path)) for path in files]


def main(arguments=None):
    parser = option_parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="two-class LIBSVM files")
    parser.add_argument("--data", type=Path, help="a folder with the paper's sets")
    options = parser.parse_args(arguments)
    try:
        sets = datasets(options)
    except libsvm_files.LibsvmError as error:
        sys.exit(f"error: {error}")

    results = [experiment(*data, 250 if options.quick else 3000) for data in sets]
    figure, axes = plt.subplots(
        len(sets), 3, figsize=(12, 3 * len(sets)), squeeze=False, layout="constrained"
    )
    for row, (name, *_), result in zip(axes, sets, results, strict=True):
        plot_runs(row, *result, title=f"{name}: ", least_error=1e-11)
    add_legend(figure, axes[0, 0])
    save(figure, options.out / "paper_logistic.png")
    return results


if __name__ == "__main__":
    main()
