"""A converged run may still have solved the wrong problem: a weight that flattens the image."""

from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import gradient_within
from torch_apda.problem import Problem
from torch_apda.utils import warn


def warn_if_flat(problem: Problem, smoothness: float) -> None:
    """Warn of an image that has no edges left, though the loss has a large gradient."""
    for term in problem.terms:
        variable, gradient = term.variables[0], gradient_within(term.operator.module)
        if gradient is None or len(term.variables) > 1 or variable.is_field or not variable.rate:
            continue
        if term.duals[0].regularizer._is_set or not variable.space.shape.numel():
            continue
        with problem.exact_arithmetic():
            unit = lattice_for(gradient, variable.space.shape).unit()
            differences = term.forward({variable: variable.previous})[0] * unit
            parts = variable.previous_gradient, variable.previous, differences
            layouts = variable.layout, variable.layout, term.duals[0].layout
            pairs = zip(parts, layouts, strict=True)
            sums = [[at.partial_sum(x.abs().sum()[None])] for x, at in pairs]
            (slope,), (size,), (variation,) = problem.totals(*sums)
        wanted = slope / smoothness if smoothness and variable.metric is None else 0.0
        if variation < 1e-3 * wanted and wanted > 1e-2 * size:
            warn(
                f"The result is a flat image, in {variable.name}: the penalty's weight swamps "
                "the loss. If the loss is a mean, as F.mse_loss is, give the penalty "
                'reduction="mean" too. Otherwise lower the weight.',
                UserWarning,
            )
            return
