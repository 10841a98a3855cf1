"""stochastic=True with no closure, in the tools that allow none."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_apda as ta
from support import ADAPTIVE, assert_identical

INPUTS = torch.randn(512, 6, generator=torch.Generator().manual_seed(0))
LABELS = (INPUTS[:, 0] * INPUTS[:, 1] > 0).long()
BATCHES = list(zip(INPUTS.split(32), LABELS.split(32), strict=True))


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 2))

    def forward(self, inputs, labels):
        return {"loss": F.cross_entropy(self.layers(inputs), labels)}

    def accuracy(self):
        return (self.layers(INPUTS).argmax(1) == LABELS).float().mean()


def fresh(kind=ta.APDA):
    model = Classifier()
    return model, kind(model.parameters(), None, ta.L1(1e-4), stochastic=True)


def test_a_closure_is_called_once_and_changes_nothing():
    (model, optimizer), (twin, with_closure), calls = fresh(), fresh(), []
    for batch in BATCHES:
        model.zero_grad(), twin.zero_grad()
        model(*batch)["loss"].backward()
        optimizer.step()
        with_closure.step(lambda batch=batch: calls.append(twin(*batch)["loss"].backward()))
    assert len(calls) == len(BATCHES)
    assert_identical(model.state_dict(), twin.state_dict())


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_a_gradient_scaler_with_clipping_and_accumulation(kind):
    model, optimizer = fresh(kind)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)  # the first steps overflow
    for index, batch in enumerate(30 * BATCHES):
        with torch.autocast("cpu", torch.float16):
            loss = model(*batch)["loss"] / 2
        scaler.scale(loss).backward()
        if index % 2:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 0.2)
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()
    assert optimizer.steps < 15 * len(BATCHES)
    assert model.accuracy() > 0.95


@pytest.mark.slow
def test_accelerate_with_accumulation():
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(*fresh())
    for batch in 30 * BATCHES:
        with accelerator.accumulate(model):
            accelerator.backward(model(*batch)["loss"])
            optimizer.step()
            optimizer.zero_grad()
    assert model.accuracy() > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_hugging_face_trainer_trains_and_resumes(tmp_path):
    import transformers

    rows = [{"inputs": x, "labels": y} for x, y in zip(INPUTS, LABELS, strict=True)]
    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True}
    arguments = transformers.TrainingArguments(
        tmp_path,
        max_steps=240,
        save_steps=224,
        warmup_steps=10,
        per_device_train_batch_size=32,
        **quiet,
    )
    models = []
    for checkpoint in (None, str(tmp_path / "checkpoint-224")):
        model, optimizer = fresh()
        trainer = transformers.Trainer(
            model, arguments, train_dataset=rows, optimizers=(optimizer, None)
        )
        trainer.train(checkpoint)
        models.append(model)
    assert models[0].accuracy() > 0.95
    assert_identical(*(model.state_dict() for model in models))
