"""One small denoising problem and its answers, for tests whose subject is not the problem."""

import numpy as np

import torch_apda as ta
from catalogue import CASES, flat
from support import blocky, start_at

DATA = blocky(8, 9)


def fit(x):
    return 0.5 * (x - DATA).square().sum()


def assert_denoised(x, tolerance=1e-3):
    np.testing.assert_allclose(flat(x.double()), CASES["isotropic_tv"]().solve()[0], atol=tolerance)


def shrunk(weight):
    return DATA.sign() * (DATA.abs() - weight).relu()


def denoising(kind=ta.APDA, **options):
    case = CASES["isotropic_tv"]()
    x = start_at(case.start)
    return x, kind([x], **case.parts, **options), lambda: case.loss(x)
