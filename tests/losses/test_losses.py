import math

import pytest
import torch

from raincast import RaincastError, losses

NAN = math.nan
# The errors are 1, -2 and 0.5; the last cell has no observation.
PREDICTION = torch.tensor([[[[1.0, 0, 1.5, 99]]]])
TARGET = torch.tensor([[[[0.0, 2, 1, NAN]]]])
RATE = torch.tensor([[[[0.5, 7, 45, NAN]]]])
RATE_LOSSES = [
    losses.LogCosh,
    losses.MAE,
    losses.MSE,
    losses.RMSE,
    losses.Balanced,
    losses.Spectral,
]


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (losses.LogCosh(), math.log(math.cosh(1) * math.cosh(2) * math.cosh(0.5)) / 3),
        (losses.MAE(), 3.5 / 3),
        (losses.MSE(), 5.25 / 3),
        (losses.RMSE(), 1.75**0.5),
        (losses.Balanced(), (1 * 2 + 7 * 6 + 30 * 0.75) / 3),
        (losses.Balanced(weights="stepped"), (1 * 2 + 5 * 6 + 30 * 0.75) / 3),
        (
            losses.WeightedSum(terms={"a": losses.MAE(), "b": losses.MSE()}, weights={"b": 2}),
            14 / 3,
        ),
    ],
)
def test_worked_values(loss, expected):
    assert loss(PREDICTION, TARGET, RATE).item() == pytest.approx(expected)


def test_worked_threshold_values():
    log_odds = torch.tensor([[0.2, 0.9, 0.5, 0.9], [0.1, 0.4, 0.5, 0.9]]).logit()[
        None, None, :, None
    ]
    light, heavy = -math.log(0.8 * 0.9 * 0.5) / 3, -math.log(0.9 * 0.6 * 0.5) / 3
    for options, expected in (
        ({}, (light + heavy) / 2),
        ({"emphasis": 1}, (7 * light + 10 * heavy) / 17),
        ({"kind": "jaccard"}, 1 - (2.4 / 3.2 + 1.5 / 2.5) / 2),
    ):
        loss = losses.Threshold(thresholds=[7, 10], **options)
        assert loss(log_odds, TARGET, RATE).item() == pytest.approx(expected)


def test_spectral_penalises_lost_power_and_not_a_shift_or_a_gain():
    wave = torch.sin(torch.arange(24) * 2 * math.pi / 6).expand(1, 1, 24, 24)
    loss, rate = losses.Spectral(), torch.ones_like(wave)
    assert loss(wave / 2, wave, rate).item() == pytest.approx(math.log(0.5001 / 0.1251) / 3, 1e-4)
    assert loss(2 * wave.roll(2, -1), wave, rate).item() == pytest.approx(0, abs=1e-6)


def test_log_cosh_does_not_overflow():
    assert losses.LogCosh()(PREDICTION * 1e6, TARGET, RATE).item() == pytest.approx(2.5e6 / 3, 1e-5)


def test_the_border_is_left_out():
    prediction, dry = torch.full((1, 1, 3, 3), 9.0), torch.zeros(1, 1, 3, 3)
    prediction[..., 1, 1] = 2
    assert losses.MAE(border=1)(prediction, dry, dry) == 2
    with pytest.raises(RaincastError, match=r"loss\.border=2 leaves nothing"):
        losses.MAE(border=2)(prediction, dry, dry)


@pytest.mark.parametrize("kind", [*RATE_LOSSES, "cross_entropy", "jaccard"])
@pytest.mark.parametrize("observed", [0.0, NAN, 300.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_losses_and_gradients_stay_finite(kind, observed, dtype):
    loss = losses.Threshold(thresholds=[1], kind=kind) if isinstance(kind, str) else kind()
    rate = torch.full((1, 1, 300, 300), observed)
    prediction = torch.zeros(
        1, 1, *[1] * len(loss.thresholds), 300, 300, dtype=dtype, requires_grad=True
    )
    with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
        value = loss(prediction, rate, rate)
    value.backward()
    assert value.isfinite()
    assert prediction.grad.isfinite().all()
    assert not math.isnan(observed) or (value == 0 and not prediction.grad.any())


def test_terms_of_different_kinds_are_refused():
    with pytest.raises(RaincastError, match=r"loss\.terms"):
        losses.WeightedSum(terms={"a": losses.MAE(), "b": losses.Threshold(thresholds=[1])})
