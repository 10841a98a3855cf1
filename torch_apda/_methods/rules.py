"""Step rules and the `beta` controller: pure functions of a few floats.

`smoothness` is the paper's `L_k`, and `coupling` is `sqrt(beta) |A|`. Each rule gives the largest
step that the local curvature allows; `growth` gives how much longer than the last it may be.
"""

import math

RULES = (None, "paper", "strongly_convex")

_WIDE_MARGIN = 0.99  # the lemma's interval is open
_THETA = 1.05  # adaPDM's constant, which must exceed 1
_DUAL_EMPHASIS = 1.6  # from about 3 on, beta runs away as x and y circle each other
_MOST_BETA_UPDATES = 40  # from the last one on, beta is fixed and the convergence proofs apply


def _reciprocal(value: float) -> float:
    return 1 / value if value else math.inf


def paper_limit(smoothness: float, coupling: float, c: float) -> float:
    """Algorithm 1."""
    return _reciprocal(2 * math.hypot(smoothness, coupling / math.sqrt(1 - c)))


def strongly_convex_limit(smoothness: float, coupling: float) -> float:
    """The rule of the paper's linear-rate theorem."""
    return _reciprocal(2 * math.hypot(2 * smoothness, coupling))


def wide_limit(smoothness: float, coupling: float, c: float) -> float:
    """Nearly all of the interval that the paper's main lemma allows."""
    root = math.hypot(smoothness, coupling * math.sqrt(2 / (1 - c)))
    return _WIDE_MARGIN * _reciprocal(smoothness + root)


def proximal_limit(smoothness: float, curvature: float, coupling: float, last: float) -> float:
    """The adaPDM rule, which allows a prox on `x` (Latafat et al., arXiv:2301.04431).

    `curvature` is `<dx, dg> / |dx|^2`, and `last` is the last step, or infinity before the first.
    """
    ceiling = _reciprocal(2 * _THETA * coupling)
    if last == math.inf:
        return min(ceiling, _reciprocal(2 * smoothness))
    last = min(last, ceiling)  # a rise in beta must not make `room` negative
    excess = last * smoothness * last * smoothness - last * curvature
    xi = (coupling * last) ** 2
    room = 1 - 4 * xi
    root = math.hypot(excess, math.sqrt(xi * room))
    total = excess + root if excess >= 0 else xi * room / (root - excess)  # without cancellation
    return min(ceiling, last * math.sqrt(room * _reciprocal(2 * total)))


def growth(theta: float, rule: str | None) -> float:
    return math.sqrt(1 + (theta / 2 if rule == "strongly_convex" else theta))


def next_beta_update(age: int, updates: int) -> int:
    """The step at which to update `beta` again, or 0 for never."""
    return int(1.25 * age) + 5 if updates < _MOST_BETA_UPDATES else 0


def balanced_beta(
    beta: float, primal_distance: float, dual_distance: float, least_ratio: float
) -> float:
    """Move `beta` halfway, in logarithm, to the value that balances the distances travelled.

    `least_ratio` is the typical `L_k / |A|`. It sets a floor: without one a saturated dual drags
    `beta` to zero, and below it `tau` gains nothing.
    """
    if primal_distance:
        balanced = math.sqrt(_DUAL_EMPHASIS * beta) * dual_distance / primal_distance
        beta = min(max(balanced, beta / 10), beta * 10)
    return max(beta, 0.7 * least_ratio * least_ratio)


def bounded_beta(beta: float, largest: float) -> float:
    """Keep an automatic `beta` where both steps, which go as its root, are well under `largest`."""
    most = min(largest, 1e190) ** 1.56
    return min(max(beta, 1 / most), most)
