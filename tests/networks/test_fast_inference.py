"""RainNet's inference by tiles, against PyTorch's own layers."""

from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from raincast.networks import rainnet, winograd
from raincast.networks.cell_table import CellTable
from raincast.networks.rainnet import RainNet

SIDES = st.integers(1, 40)
WET_SHARES = st.sampled_from([0, 0.01, 0.3, 1])


@pytest.fixture
def convolutions_by_tiles(monkeypatch):
    """Counts them, and has small inputs take them too."""
    counted = mock.Mock(wraps=winograd.convolve_relu)
    monkeypatch.setattr(winograd, "convolve_relu", counted)
    monkeypatch.setattr(rainnet, "LEAST_WORK_FOR_TILES", 1)
    return counted


def showers(channels, rows, columns, wet_share):
    """Two items, whose dry value differs between channels and from the padding's zero."""
    shape = (2, channels, rows, columns)
    return torch.randn(channels, 1, 1) + torch.randn(shape) * (torch.rand(shape) < wet_share)


def biased_network(**options):
    network = RainNet(head_slope=0.5, **options).eval()
    for convolution in network.convolutions():
        nn.init.normal_(convolution.bias, std=0.1)
    return network


@given(SIDES, SIDES, WET_SHARES)
def test_a_table_holds_and_pools_its_fields_exactly(rows, columns, wet_share):
    fields = showers(3, 2 * rows, 2 * columns, wet_share)
    table = CellTable.of(fields)
    assert torch.equal(table.dense(), fields)
    assert torch.equal(table.max_pooled().dense(), functional.max_pool2d(fields, 2))


@given(SIDES, SIDES, WET_SHARES, st.booleans())
def test_winograd_equals_a_convolution_at_any_size(rows, columns, wet_share, upsampled):
    convolution = nn.Conv2d(3 + 2 * upsampled, 4, 3, padding=1).requires_grad_(False)
    fields = showers(3, rows << upsampled, columns << upsampled, wet_share)
    inputs, joined = [fields], fields
    if upsampled:
        inputs.append(showers(2, rows, columns, wet_share))
        joined = torch.cat([functional.interpolate(inputs[1], scale_factor=2), fields], dim=1)
    result = winograd.convolve_relu(convolution, *map(CellTable.of, inputs))
    torch.testing.assert_close(result.dense(), convolution(joined).relu(), atol=1e-4, rtol=0)


def test_a_dry_field_takes_nine_tiles_whatever_its_size():
    convolution = nn.Conv2d(3, 4, 3, padding=1).requires_grad_(False)
    result = winograd.convolve_relu(convolution, CellTable.of(showers(3, 200, 120, 0)))
    # Four corners, four edges and the interior, of 16 cells each, and the padding.
    assert len(result.values) == 9 * 16 + 1


@pytest.mark.parametrize(
    ("width", "rows", "columns", "wet_share"),
    [(64, 80, 112, 1), (32, 16, 16, 0.3), (32, 304, 272, 1e-5)],
)
def test_fast_inference_gives_the_plain_result(
    convolutions_by_tiles, width, rows, columns, wet_share
):
    network, frames = biased_network(width=width), showers(4, rows, columns, wet_share)
    with torch.inference_mode():
        fast = network(frames)
        network.fast = False
        torch.testing.assert_close(fast, network(frames), atol=1e-4, rtol=0)
    assert convolutions_by_tiles.call_count == 18


def test_gradients_dropout_and_other_precisions_use_the_plain_layers(convolutions_by_tiles):
    network, frames = biased_network(width=32), showers(4, 16, 16, 1)
    assert network(frames).requires_grad
    with torch.no_grad():
        with torch.autocast("cpu"):
            assert network(frames).dtype == torch.bfloat16
        assert not torch.equal(network.train()(frames), network(frames))
        assert network.eval().double()(frames.double()).dtype == torch.float64
    assert not convolutions_by_tiles.called
