"""Lightning and Accelerate, against the same loop written by hand."""

import copy
import functools

import lightning
import pytest
import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_apda as ta
from support import assert_identical

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "error::RuntimeWarning"
)
INPUTS = torch.randn(32, 4, generator=torch.Generator().manual_seed(0))
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
MODES = [(ta.APDA, False), (ta.APDA, True), (ta.AcceleratedAPDA, False)]


class Regression(lightning.LightningModule):
    def __init__(self, kind, stochastic):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 1))
        self.kind, self.stochastic = kind, stochastic

    def forward(self, inputs):
        return (self.network(inputs) - inputs[:, :1]).square().mean()

    def training_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        optimizer = self.kind(self.parameters(), None, ta.L1(1e-3), stochastic=self.stochastic)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    def train_dataloader(self):
        return DataLoader(TensorDataset(INPUTS), batch_size=8 if self.stochastic else 32)


def loop(model, optimizer, scheduler, loader, epochs, backward=torch.Tensor.backward):
    for _ in range(epochs):
        for (inputs,) in loader:

            def closure(inputs=inputs):
                optimizer.zero_grad()
                backward(model(inputs))

            optimizer.step(closure)
        scheduler.step()


def parts(kind, stochastic):
    model = Regression(kind, stochastic)
    (optimizer,), (scheduler,) = model.configure_optimizers()
    return model, optimizer, scheduler, model.train_dataloader()


def by_hand(kind, stochastic):
    model, *others = parts(kind, stochastic)
    loop(model, *others, 8)
    assert copy.deepcopy(model)(INPUTS) < Regression(kind, stochastic)(INPUTS) / 2
    return model.state_dict()


@pytest.mark.parametrize(("kind", "stochastic"), MODES)
def test_lightning_trains_and_resumes(kind, stochastic, tmp_path):
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", **QUIET)
    trainer.fit(Regression(kind, stochastic))
    trainer.save_checkpoint(tmp_path / "saved.ckpt")
    model = Regression(kind, stochastic)
    trainer = lightning.Trainer(max_epochs=8, accelerator="cpu", **QUIET)
    trainer.fit(model, ckpt_path=tmp_path / "saved.ckpt")
    assert_identical(model.state_dict(), by_hand(kind, stochastic))


def test_lightning_accumulation_is_noticed_under_a_named_rule():
    trainer = lightning.Trainer(max_epochs=2, accumulate_grad_batches=2, accelerator="cpu", **QUIET)
    with pytest.warns(RuntimeWarning, match="accumulate_grad_batches"):
        trainer.fit(Regression(functools.partial(ta.APDA, rule="paper"), True))


@pytest.mark.parametrize(("kind", "stochastic"), MODES)
def test_accelerate_trains_and_resumes(kind, stochastic, tmp_path):
    accelerator = Accelerator(cpu=True)
    loop(*accelerator.prepare(*parts(kind, stochastic)), 3, accelerator.backward)
    accelerator.save_state(tmp_path)
    accelerator = Accelerator(cpu=True)
    model, *others = accelerator.prepare(*parts(kind, stochastic))
    accelerator.load_state(tmp_path)
    loop(model, *others, 5, accelerator.backward)
    assert_identical(model.state_dict(), by_hand(kind, stochastic))


def test_calls_through_a_wrapper_reach_the_optimizer():
    scale, model = [1.0], nn.Linear(4, 4, bias=False)
    fabric = lightning.Fabric(accelerator="cpu")
    for wrap in (
        lambda optimizer: fabric.setup(model, optimizer)[1],
        Accelerator(cpu=True).prepare,
    ):
        scale[0] = 1.0
        inner = ta.APDA(model.parameters(), lambda weight: scale[0] * weight, ta.L1(0.1))
        wrapper, scale[0] = wrap(inner), 2.0
        wrapper.load_state_dict(inner.state_dict())
        result = ta.solve(wrapper, lambda: (model.weight - 1).square().sum())
        assert inner.steps == result.steps
        torch.testing.assert_close(model.weight, torch.full((4, 4), 0.9), atol=1e-3, rtol=0)
