"""Minibatch training at our defaults, beside Adam at its best learning rate.

Usage: python benchmarks/minibatches.py
"""

import statistics
import sys
from pathlib import Path

import torch

from torch_apda import APDA, L1

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from digits import accuracy, digits, small_cnn, train


def accuracies(make_optimizer, seeds=8):
    scores = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        (training, held_out), model = digits(seed), small_cnn()
        train(model, make_optimizer(model.parameters()), training, 30)
        scores.append(accuracy(model, held_out))
    return scores


def main():
    torch.set_num_threads(1)
    rows = {"APDA": lambda params: APDA(params, None, L1(1e-5), stochastic=True)}
    for rate in (3e-3, 1e-2, 3e-2):
        rows[f"Adam, lr {rate}"] = lambda params, rate=rate: torch.optim.Adam(params, rate)
    print("| optimizer | mean | worst |\n|---|---|---|")
    for name, make_optimizer in rows.items():
        scores = accuracies(make_optimizer)
        print(f"| {name} | {statistics.mean(scores):.1%} | {min(scores):.1%} |")


if __name__ == "__main__":
    main()
