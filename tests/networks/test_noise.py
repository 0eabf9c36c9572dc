"""The statistics of the members' noise, measured on its values."""

import pytest
import torch

from raincast.models.evolving.noise import Noise, NoiseParameters
from raincast.models.evolving.texture import Texture
from tests import made_up

SIDE = 160
ROW, COLUMN = (x.flatten().float() for x in torch.meshgrid([torch.arange(SIDE)] * 2, indexing="ij"))
SHOWERS = torch.from_numpy(made_up.showers(1, (SIDE, SIDE))[0])


def noise_after(lead_min, frame=SHOWERS, cell_km=1.0):
    torch.manual_seed(0)
    noise = Noise(frame.shape, Texture.of(frame, (cell_km,) * 2), NoiseParameters.of(None), 64)
    noise.advance(lead_min)
    return noise


def fields(noise, smoothing=0.0):
    noise.synthesise(smoothing)
    return noise.at(ROW - 7.3, COLUMN + 500.6).view(-1, SIDE, SIDE)


@pytest.mark.parametrize(("lead_min", "cell_km"), [(5, 1), (60, 1), (30, 0.25), (120, 2.5)])
def test_the_noise_has_unit_variance(lead_min, cell_km):
    values = fields(noise_after(lead_min, cell_km=cell_km))
    assert values.square().mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("smoothing", [-0.5, 0.0, 0.6])
def test_the_stated_correlation_is_that_of_the_values(smoothing):
    noise = noise_after(30)
    values = fields(noise, smoothing)
    steps = (values[:, 2:] - values[:, :-2], values[..., 2:] - values[..., :-2])
    measured = sum(step.square().mean() for step in steps) / 4
    stated = noise.correlation(torch.tensor([smoothing])).item()
    assert 1 - stated == pytest.approx(measured.item(), rel=0.15)


def test_members_that_share_the_short_waves_are_uncorrelated():
    between = torch.corrcoef(fields(noise_after(5), smoothing=-1.0).flatten(1))
    assert (between - torch.eye(64)).abs().max() < 0.1


@pytest.mark.parametrize("slope", [1, -1])
def test_the_noise_is_stretched_along_bands_of_rain(slope):
    bands = 5 * torch.sin((ROW - slope * COLUMN).view(SIDE, SIDE) / 8).relu()
    values = fields(noise_after(30, bands))
    down_right = (values[:, 4:, 4:] - values[:, :-4, :-4]).square().mean()
    down_left = (values[:, 4:, :-4] - values[:, :-4, 4:]).square().mean()
    assert (down_left / down_right) ** slope > 1.5
