"""How much each constant of the steps matters: halve it, double it, and run every stepper.

Usage: python benchmarks/constants.py [--literals] [NAME or FILE ...]

A cell gives the geometric mean and the worst of the costs, over those at the present value. On a
convex problem the cost is the gradients that bring it within 1e-5 of its least known objective.
On the others it is the final objective. `--literals` takes the numbers that have no name.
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
from stepper_problems import convex_problems, other_problems, set_up

PACKAGE = Path(__file__).parents[1] / "torch_apda"
PARTS = "_methods/*", "_methods/adam/*", "_curvature/*", "_problem/progress.py", "_prox/*"
BUDGETS = {"AcceleratedAPDA": 300, "APDA": 700}


def curve(kind, budget, starts, loss, parts):
    """The objective at every fourth gradient."""
    (params, optimizer), values = set_up(kind, starts, parts), []

    def closure():
        optimizer.zero_grad()
        (value := loss(*params)).backward()
        values.append(math.inf if len(values) % 4 else value.item() + optimizer.penalty())
        return value

    while len(values) < budget:
        optimizer.step(closure)
    return values


def outcomes(change):
    """The convex runs' curves and the others' final objectives, in a new process."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if change:
        importlib.machinery.SourceFileLoader.get_code = scaling_loader(*change)
    try:
        import torch_apda as ta

        kinds = [(getattr(ta, name), budget) for name, budget in BUDGETS.items()]
        curves = [curve(*kind, *problem) for problem in convex_problems(ta) for kind in kinds]
        others = [curve(*kinds[0], *problem) for problem in other_problems(ta)]
    except (ArithmeticError, LookupError, RuntimeError, ValueError):
        return None
    return curves, [statistics.median(filter(math.isfinite, x[-60:])) for x in others]


def scaling_loader(path, name, factor):
    original = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, module):
        if not Path(loader.path).samefile(path):
            return original(loader, module)
        node = constants(tree := ast.parse(path.read_text()))[name]
        if isinstance(node.value, float) and 0.8 <= node.value < 1:  # a memory, or a decay
            node.value = 1 - (1 - node.value) * factor
        else:
            node.value = type(node.value)(node.value * factor)
        return compile(tree, str(path), "exec")

    return get_code


def constants(tree):
    """A module's numbers, by name. A literal is named after its place; 0, 1 and 2 are left out."""
    names = {}
    for line in (node for node in tree.body if isinstance(node, ast.Assign)):
        targets, values = (getattr(side, "elts", [side]) for side in (line.targets[0], line.value))
        if len(targets) == len(values):
            names |= {getattr(x, "operand", x): y.id for x, y in zip(values, targets, strict=True)}
    return {
        names.get(node, f"{node.lineno}:{node.col_offset}={node.value}"): node
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if node in names or node.value not in (0, 1, 2)
    }


def gradients(values, least):
    """A run that never gets there is charged for the digits that it lacks."""
    errors = [value / least - 1 for value in values]
    shortfall = 1 + math.log10(max(min(errors), 1e-5) / 1e-5)
    return next((k + 1 for k, error in enumerate(errors) if error < 1e-5), len(values) * shortfall)


def cell(found, present):
    if found in (None, present):
        return "the same" if found else "fails"
    curves = present[0]
    leasts = [min(*curves[k - k % 2], *curves[k - k % 2 + 1]) for k in range(len(curves))]
    new, old = ([*map(gradients, x[0], leasts), *x[1]] for x in (found, present))
    ratios = [a / b for a, b in zip(new, old, strict=True)]
    return f"{statistics.geometric_mean(ratios):.2f}; {max(ratios):.2f}"


def main(words):
    wanted = set(words) - {"--literals"}
    chosen = [
        (path, name)
        for part in PARTS
        for path in sorted(PACKAGE.glob(part.replace("*", "*.py")))
        for name in constants(ast.parse(path.read_text()))
        if (":" in name) == ("--literals" in words) and (not wanted or {name, path.stem} & wanted)
    ]
    changes = [(*constant, factor) for constant in chosen for factor in (0.5, 2)]
    with multiprocessing.get_context("fork").Pool(maxtasksperchild=1) as pool:
        results = pool.imap(outcomes, [None, *changes])
        present = next(results)
        print("| constant | halved: mean; worst | doubled: mean; worst |\n|---|---|---|")
        for path, name in chosen:
            halved, doubled = (cell(next(results), present) for _ in range(2))
            print(f"| `{path.stem}.{name}` | {halved} | {doubled} |", flush=True)


if __name__ == "__main__":
    import torch._dynamo  # which every optimizer imports: the forked processes then have it

    main(sys.argv[1:])
