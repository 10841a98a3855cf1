import copy
import math
import warnings

import pytest
import torch
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize
from torch import nn

import torch_apda as ta
from catalogue import CASES
from digits import accuracy, digits, small_cnn, train
from support import ADAPTIVE, assert_identical, run, snapshot, start_at


def noisy_model():
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 1))


def closure_for(model, optimizer, inputs):
    def closure():
        optimizer.zero_grad()
        loss = (model(inputs) - inputs[:, :1]).square().mean()
        loss.backward()
        return loss

    return closure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"), [(ta.APDA, 0), (ta.APDA, 1), (ta.APDA, 2), (ta.AcceleratedAPDA, 3)]
)
def test_a_small_cnn_learns_the_digits(kind, seed):
    torch.manual_seed(seed)
    training, held_out = digits(seed)
    model = small_cnn()
    train(model, kind(model.parameters(), None, ta.L1(1e-5), stochastic=True), training, 30)
    assert accuracy(model, held_out) >= 0.96


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_logistic_regression_on_a9a(kind, paper_data):
    features, labels = load_svmlight_file(str(paper_data / "a9a"))
    signed = torch.tensor(normalize(features).toarray() * labels[:, None])
    x, epochs = start_at(torch.zeros(signed.shape[1], dtype=torch.float64)), 10
    optimizer = kind([x], None, ta.L1(23.582183 / len(signed)), stochastic=True)
    total = epochs * math.ceil(len(signed) / 256)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total)
    for _ in range(epochs):
        for batch in signed[torch.randperm(len(signed))].split(256):

            def closure(batch=batch):
                optimizer.zero_grad()
                nn.functional.softplus(-batch @ x).mean().backward()

            optimizer.step(closure)
            scheduler.step()
    objective = nn.functional.softplus(-signed @ x).sum().item() + len(signed) * optimizer.penalty()
    assert objective == pytest.approx(12123.188294441956, rel=1e-3)


@pytest.mark.parametrize("compiled", [False, True])
def test_both_gradients_see_the_same_masks_and_statistics_count_once(compiled):
    model, masks = noisy_model(), []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    called = torch.compile(model, backend="eager") if compiled else model
    optimizer = ta.APDA(model.parameters(), None, ta.L1(1e-3), stochastic=True, rule="paper")
    optimizer.step(closure_for(called, optimizer, torch.randn(8, 4)))
    for _ in range(3):
        inputs, twin, random_state = torch.randn(8, 4), copy.deepcopy(model), torch.get_rng_state()
        expected = closure_for(twin, twin, inputs)()
        expected_state = torch.get_rng_state()
        torch.set_rng_state(random_state)
        masks.clear()
        assert optimizer.step(closure_for(called, optimizer, inputs)) == expected
        assert len(masks) == 2
        assert torch.equal(*masks)
        assert torch.equal(torch.get_rng_state(), expected_state)
        assert_identical(list(model.buffers()), list(twin.buffers()))
    assert model[1].num_batches_tracked == 4


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_resumes_bit_for_bit_and_survives_a_failing_closure(kind):
    def steps(model, optimizer, seeds):
        for seed in seeds:
            torch.manual_seed(seed)
            optimizer.step(closure_for(model, optimizer, torch.randn(8, 4)))

    model = noisy_model()
    optimizer = kind(model.parameters(), None, ta.L1(1e-3), stochastic=True)
    steps(model, optimizer, range(4))
    twin = copy.deepcopy(model)
    resumed = kind(twin.parameters(), None, ta.L1(1e-3), stochastic=True)
    resumed.load_state_dict(optimizer.state_dict())

    before = snapshot(optimizer)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    with pytest.raises(FloatingPointError):
        optimizer.step(closure_for(model, optimizer, torch.full((8, 4), math.nan)))
    assert_identical(snapshot(optimizer), before)

    steps(model, optimizer, range(4, 8))
    steps(twin, resumed, range(4, 8))
    assert_identical(snapshot(resumed), snapshot(optimizer))


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("name", ["lasso", "boxed_tv", "in_a_ball", "complex_mri"])
def test_without_noise_it_finds_the_minimiser(kind, name):
    case = CASES[name]()
    x = start_at(case.start)
    optimizer = kind([x], **case.parts, stochastic=True)
    result = ta.solve(optimizer, lambda: case.loss(x), tol=1e-3)
    assert result.history[-1].objective == pytest.approx(case.solve()[1], rel=1e-3)


def test_a_named_rule_is_left_undamped():
    case, xs = CASES["lasso"](), []
    for stochastic in (False, True):
        xs.append(start_at(case.start))
        optimizer = ta.APDA(xs[-1:], **case.parts, rule="paper", beta=50.0, stochastic=stochastic)
        ta.solve(optimizer, lambda: case.loss(xs[-1]), tol=0, max_steps=20)
    torch.testing.assert_close(*xs)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("problem", ["cnn", "regression"])
def test_a_collapse_warns_once_and_names_the_option(kind, dtype, problem):
    images, labels = digits()[0]
    inputs = torch.randn(len(images), 10, dtype=dtype)
    targets = inputs.sum(1, keepdim=True) + 0.3 * torch.randn(len(images), 1)
    model = (small_cnn() if problem == "cnn" else nn.Linear(10, 1)).to(dtype)
    optimizer = kind(model.parameters(), None, ta.L1(1e-5))

    def loss():
        batch = torch.randint(len(images), (64,))
        if problem == "cnn":
            return nn.functional.cross_entropy(model(images[batch].to(dtype)), labels[batch])
        return (model(inputs[batch]) - targets[batch]).square().mean()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(optimizer, loss, 200)
    assert ["stochastic=True" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("zeroed", ["never", "inside", "inside, in place", "outside, in place"])
def test_accumulating_outside_the_closure_warns_once(zeroed):
    model = noisy_model()
    optimizer = ta.APDA(model.parameters(), stochastic=True, rule="paper")

    def closure():
        if zeroed.startswith("inside"):
            optimizer.zero_grad(set_to_none=zeroed == "inside")
        for _ in range(2):
            model(torch.randn(8, 4)).square().mean().backward()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            optimizer.zero_grad(set_to_none=False)
            if not zeroed.startswith("outside"):
                model(torch.randn(8, 4)).square().mean().backward()
            optimizer.step(closure)
    assert ["lr=1/n" in str(warning.message) for warning in caught] == [True] * (zeroed == "never")
