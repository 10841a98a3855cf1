"""An error names what the user wrote, and no class that the manual lacks."""

import re

import numpy as np
import pytest
import torch

import torch_apda as ta
from support import start_at

ONES = torch.ones(6, 7)
PRIVATE = r"\b_[A-Z]|BoundedLengths|SecondDifferences|GradientMinusField|Symmetrized|Scaled"


def built(*arguments, **options):
    return ta.AcceleratedAPDA([start_at(ONES)], *arguments, **options)


def loaded_from(*arguments):
    built(ta.TV(1)).load_state_dict(built(*arguments).state_dict())


MISTAKES = [
    ("TV's weight", lambda: ta.TV(-1)),
    ("TV's weight", lambda: built(ta.TV(torch.ones(3)))),
    ("TV's bound", lambda: ta.TV(bound="a")),
    ("TV's bound", lambda: setattr(ta.TV(bound=1), "bound", -1)),
    (r"TV\(bound=1\) has no weight", lambda: ta.TV(bound=1).weight),
    (r"TV\(bound=", lambda: built(ta.TV(bound=torch.ones(1, 1)), fused=True)),
    (r"TV\(bound=1\)", lambda: built(constraint=ta.TV(bound=1))),
    ("Hessian's weight", lambda: ta.Hessian(np.nan)),
    (r"Hessian\(weight=1\)", lambda: built(ta.Hessian(1, params=ONES))),
    ("TGV's second_weight", lambda: ta.TGV(1, -1)),
    ("Ball's dim", lambda: built(constraint=ta.Ball(1, dim=5))),
    ("Ball's radius", lambda: built(constraint=ta.Ball(ONES, dim=0))),
    ("spacing", lambda: ta.TV(1, spacing="a")),
    ("mask", lambda: ta.TV(1, mask="a")),
    ("params", lambda: ta.TV(1, params=3)),
    ("groups", lambda: ta.GroupL1(1, "a")),
    ("Mask's mask", lambda: ta.Mask(torch.ones(3))(ONES)),
    ("wavelet=", lambda: ta.Wavelet("unknown")),
    ("callback", lambda: ta.solve(built(), callback=3)),
    ("data", lambda: ta.denoise("a")),
    ("state_dict", lambda: built().load_state_dict(3)),
    ("Hessian", lambda: loaded_from(ta.Hessian(1))),
    ("TGV", lambda: loaded_from(ta.TGV(1))),
    ("bounded TV", lambda: loaded_from(ta.TV(bound=1))),
    ("a factor", lambda: loaded_from(2 * ta.Gradient(), ta.L1(1))),
]


@pytest.mark.parametrize(("words", "mistake"), MISTAKES)
def test_an_error_names_what_was_written(words, mistake):
    with pytest.raises((ValueError, TypeError, AttributeError), match=words) as caught:
        mistake()
    assert not re.search(PRIVATE, str(caught.value))
