"""Models as users write them: our defaults beside tuned Adam and Prodigy, at equal gradients.

Usage: python benchmarks/models.py [--seed 0] [--only WORD]

The rivals have the penalties in their loss, and cosine decay. Adam takes the best rate for each
param group from a half-decade grid. Figures are final objectives over Adam's; lower is better.
"""

import argparse
import itertools
import math
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import prodigyopt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_wine

import torch_apda as ta

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import blind_calibration
import deep_image_prior
import digits
import registration
from common import gaussian_blur, photograph

RATES = [10 ** (k / 2) for k in range(-7, 2)]


class Model(NamedTuple):
    groups: list  # of parameters, each with its penalty or None
    loss: Callable  # of a batch's rows, which are None for all of them
    steps: int = 400
    rows: int = 0  # if there are minibatches

    def objective(self, batch=None):
        penalties = [penalty(x) for params, penalty in self.groups if penalty for x in params]
        return self.loss(batch) + sum(penalties)


def calibration():
    x, scalars, loss, _ = blind_calibration.problem(64)
    return Model([([x], ta.TV(0.005)), (scalars, None)], lambda _: loss())


def raw_features():
    features, labels = map(torch.tensor, load_wine(return_X_y=True))
    layer = torch.nn.Linear(13, 3)
    torch.nn.init.zeros_(layer.weight)
    groups = [([layer.weight], ta.Penalty(None, ta.L1(0.003))), ([layer.bias], None)]
    return Model(groups, lambda _: F.cross_entropy(layer(features.float()), labels), 1000)


def aligned_pictures():
    shift, loss, penalty, *_ = registration.problem(64)
    return Model([([shift], penalty)], lambda _: loss())


def outliers():
    blur = gaussian_blur(1.2)
    seen = torch.where(torch.rand(64, 64) < 0.2, torch.rand(64, 64), blur(photograph("coins", 64)))
    x = torch.nn.Parameter(seen.clone())
    return Model([([x], ta.TV(0.05, reduction="mean"))], lambda _: F.l1_loss(blur(x), seen))


def image_prior():
    network, code = deep_image_prior.generator(), torch.randn(1, 8, 16, 16)
    noisy, tv = photograph("coffee", 32) + 0.1 * torch.randn(32, 32), ta.TV(0.15, reduction="mean")

    def loss(_):
        image = network(code)[0, 0]
        return F.mse_loss(image, noisy) + tv(image)

    return Model([(list(network.parameters()), None)], loss)


def sparse_classifier():
    (images, labels), network = digits.digits()[0], digits.small_cnn()

    def loss(batch):
        batch = slice(None) if batch is None else batch
        return F.cross_entropy(network(images[batch]), labels[batch])

    return Model(
        [(list(network.parameters()), ta.Penalty(None, ta.L1(1e-4)))], loss, 600, len(labels)
    )


MODELS = {
    "blind calibration": calibration,
    "logistic, raw features": raw_features,
    "registration": aligned_pictures,
    "deblurring, L1 loss": outliers,
    "deep image prior": image_prior,
    "CNN with L1, minibatches": sparse_classifier,
}


def train(model, optimizer, loss, decays):
    schedule = decays and torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, model.steps)
    for _ in range(model.steps):
        optimizer.zero_grad()
        loss(torch.randint(model.rows, (64,)) if model.rows else None).backward()
        optimizer.step()
        if schedule:
            schedule.step()
    value = model.objective().item()
    return value if math.isfinite(value) else math.inf


def ours(kind, model):
    groups = [{"params": params, "operator": penalty} for params, penalty in model.groups]
    return train(model, kind(groups, stochastic=model.rows > 0), model.loss, model.rows > 0)


def adam(model, rates):
    groups = [
        {"params": group[0], "lr": rate} for group, rate in zip(model.groups, rates, strict=True)
    ]
    return train(model, torch.optim.Adam(groups), model.objective, True)


def prodigy(model):
    params = [param for members, _ in model.groups for param in members]
    return train(model, prodigyopt.Prodigy(params), model.objective, True)


def digits_accuracies(make_optimizer):
    scores = []
    for seed in range(8):
        torch.manual_seed(seed)
        (training, held_out), network = digits.digits(seed), digits.small_cnn()
        digits.train(network, make_optimizer(network.parameters()), training, 30)
        scores.append(digits.accuracy(network, held_out))
    return f"{statistics.mean(scores):.1%} | {min(scores):.1%}"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    print("| model | gradients | `AcceleratedAPDA` | `APDA` | Prodigy |\n|---|---|---|---|---|")
    for name in (name for name in MODELS if options.only in name):

        def fresh(name=name):
            torch.manual_seed(options.seed)
            return MODELS[name]()

        grid = itertools.product(RATES, repeat=len(fresh().groups))
        best = min(adam(fresh(), rates) for rates in grid)
        values = ours(ta.AcceleratedAPDA, fresh()), ours(ta.APDA, fresh()), prodigy(fresh())
        print(f"| {name} | {fresh().steps} |", *(f"{v / best:.3f} |" for v in values), flush=True)
    if options.only in "digits":
        print("\n| digits, with no scheduler | mean accuracy | worst |\n|---|---|---|")
        rows = {"`APDA`": lambda params: ta.APDA(params, None, ta.L1(1e-5), stochastic=True)}
        for rate in (3e-3, 1e-2, 3e-2):
            rows[f"Adam, lr {rate}"] = lambda params, rate=rate: torch.optim.Adam(params, rate)
        for name, make_optimizer in rows.items():
            print(f"| {name} | {digits_accuracies(make_optimizer)} |", flush=True)


if __name__ == "__main__":
    main()
