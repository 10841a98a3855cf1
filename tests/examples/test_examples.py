"""Each example's quick mode must run, draw its picture, and improve on its input."""

import importlib

import numpy as np
import pytest

import digits
import paper_inpainting
import paper_logistic
import paper_phase_retrieval


@pytest.mark.parametrize(
    "name",
    [
        "poisson_deblurring",
        "filter_bank_prior",
        "mri",
        "pet",
        "dynamic_mri",
        "fluorescence",
        "sparse_view_ct",
        "volume",
        "tgv",
        "learn_weight",
        "registration",
        "deep_image_prior",
        "blind_calibration",
    ],
)
def test_gallery(name, tmp_path):
    scores = list(importlib.import_module(name).main(["--quick", "--out", str(tmp_path)]).values())
    assert scores[-1] == max(scores) > scores[0] + 1
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_torchvision_model():
    assert digits.main(["--epochs", "2", "--weight", "0.001"]) > 0.8


@pytest.mark.slow
def test_paper_logistic(tmp_path):
    ((runs, optimum),) = paper_logistic.main(["--quick", "--out", str(tmp_path)])
    assert all(run.objective[-1] < 0.7 * run.objective[0] for run in runs.values())
    assert runs["AcceleratedAPDA"].objective[-1] == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
def test_the_authors_optimum_on_ijcnn(paper_data):
    data = paper_logistic.libsvm_files.read(paper_data / "ijcnn1.bz2")
    runs, optimum = paper_logistic.experiment("ijcnn", *data, 700)
    assert optimum == 9034.985436395973
    for name in ("APDA, tuned", "APDA, default", "AcceleratedAPDA"):
        assert runs[name].objective[-1] == pytest.approx(optimum, rel=1e-8)


@pytest.mark.slow
def test_paper_inpainting(tmp_path):
    scores = [
        psnr for psnr, _ in paper_inpainting.main(["--quick", "--out", str(tmp_path)]).values()
    ]
    assert max(scores) - 1 < min(scores) > 18


@pytest.mark.slow
def test_paper_phase_retrieval(tmp_path):
    scores, adaptive, fixed = paper_phase_retrieval.main(["--quick", "--out", str(tmp_path)])
    assert scores["APDA, default"][0] > 12
    assert np.isfinite(adaptive).all()
    assert np.isnan(fixed).sum() >= 30
