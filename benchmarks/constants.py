"""How much each constant of the smooth steppers matters: halve it, double it, count gradients.

Usage: python benchmarks/constants.py [NAME ...]

A row gives the geometric mean and the worst of the counts, over those at the present value. A
count is of the gradients that bring a problem within 1e-5 of its least known objective.
"""

import ast
import importlib.machinery
import math
import multiprocessing
import statistics
import sys
import warnings
from pathlib import Path

import torch
from stepper_problems import convex_problems

STEPPERS = Path(__file__).parents[1] / "torch_apda" / "steppers"
BUDGETS = {"AcceleratedAPDA": 300, "APDA": 700}


def objectives(change):
    """Every run's objectives, in a new process, with one constant multiplied."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if change:
        sys.path_importer_cache.clear()
        importlib.machinery.SourceFileLoader.get_code = scaling_loader(*change)
    import torch_apda as ta

    curves = []
    for starts, loss, parts in convex_problems(ta):
        for name, budget in BUDGETS.items():
            xs = [torch.nn.Parameter(x.clone()) for x in starts]
            optimizer = getattr(ta, name)([{"params": xs[:1], **parts}, {"params": xs[1:]}])
            curves.append(curve := [])

            def closure(xs=xs, loss=loss, optimizer=optimizer, curve=curve):
                optimizer.zero_grad()
                (value := loss(*xs)).backward()
                is_due = len(curve) % 4 == 0
                curve.append(value.item() + optimizer.penalty() if is_due else math.inf)
                return value

            while len(curve) < budget:
                optimizer.step(closure)
    return curves


def scaling_loader(path, name, factor):
    original = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, module):
        if not Path(loader.path).samefile(path):
            return original(loader, module)
        tree = ast.parse(path.read_text())
        for node in constants(tree):
            if node.name == name:
                node.value = type(node.value)(node.value * factor)
        return compile(tree, str(path), "exec")

    return get_code


def constants(tree):
    """The nodes of a module's numeric constants, each given its `name`."""
    for line in (node for node in tree.body if isinstance(node, ast.Assign)):
        names, values = (getattr(side, "elts", [side]) for side in (line.targets[0], line.value))
        for target, node in zip(names, values, strict=False):
            if isinstance(getattr(node, "value", None), int | float):
                node.name = target.id
                yield node


def count(curve, least):
    """A run that never gets there is charged for the digits that it lacks."""
    errors = [value / least - 1 for value in curve]
    shortfall = 1 + math.log10(max(min(errors), 1e-5) / 1e-5)
    return next((k + 1 for k, error in enumerate(errors) if error < 1e-5), len(curve) * shortfall)


def main(names):
    changes = [
        (path, node.name)
        for path in sorted(STEPPERS.glob("*.py"))
        for node in constants(ast.parse(path.read_text()))
        if not names or node.name in names or path.stem in names
    ]
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        present = pool.apply(objectives, [None])
        leasts = [min(*present[k - k % 2], *present[k - k % 2 + 1]) for k in range(len(present))]
        counts = list(map(count, present, leasts))
        print("| constant | halved: mean; worst | doubled: mean; worst |\n|---|---|---|")
        for path, name in changes:
            cells = []
            for factor in (0.5, 2):
                try:
                    curves = pool.apply(objectives, [(path, name, factor)])
                except (ArithmeticError, ValueError):
                    cells.append("fails")
                    continue
                ratios = [
                    count(*run) / old for *run, old in zip(curves, leasts, counts, strict=True)
                ]
                cell = f"{statistics.geometric_mean(ratios):.2f}; {max(ratios):.2f}"
                cells.append("the same" if curves == present else cell)
            print(f"| `{path.stem}.{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    import torch._dynamo  # which every optimizer imports: the forked processes then have it

    main(sys.argv[1:])
