import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from raincast.networks.flow import estimate_motion
from raincast.networks.rainnet import RainNet
from raincast.networks.trajgru import TrajGRU, TrajGRUCell
from raincast.networks.warping import crop_like, mirror_pad, warp
from raincast.postprocessing.matching import match_intensities
from tests import made_up


def test_rainnet_has_the_papers_parameters():
    assert sum(parameter.numel() for parameter in RainNet().parameters()) == 31_380_613


def test_level_fours_skip_is_taken_before_its_dropout():
    network, seen = RainNet(width=2, dropout=1.0), []
    network.decoder[0].register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[:2]))
    network(torch.rand(1, 4, 32, 32))
    assert [bool(fields.any()) for fields in seen] == [True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda **k: RainNet(width=2, dropout=0, head_slope=0.1, **k),
        lambda **k: TrajGRU(leads=2, channels=(2, 2, 2), **k),
    ],
)
def test_checkpointing_keeps_the_gradients(make):
    gradients = []
    for checkpointing in (False, True):
        torch.manual_seed(0)
        network = make(checkpointing=checkpointing)
        side = 32 if isinstance(network, RainNet) else 30
        network(torch.rand(1, 4, side, side)).sum().backward()
        gradients.append([parameter.grad for parameter in network.parameters()])
    torch.testing.assert_close(*gradients)


@given(st.integers(1, 70), st.integers(1, 70))
def test_mirror_padding_equals_numpys_and_crops_back(rows, columns):
    fields = torch.rand(rows, columns)
    margins = [(-side % 32 // 2, -side % 32 - -side % 32 // 2) for side in (rows, columns)]
    np.testing.assert_array_equal(mirror_pad(fields, 32), np.pad(fields, margins, "reflect"))
    assert torch.equal(crop_like(mirror_pad(fields, 32), fields), fields)


def test_zero_flow_is_the_identity_and_whole_cells_shift():
    fields, flow = torch.rand(1, 2, 7, 10), torch.zeros(1, 2, 7, 10)
    torch.testing.assert_close(warp(fields, flow), fields)
    flow[:, 0], flow[:, 1] = 2, 1
    torch.testing.assert_close(warp(fields, flow)[..., 1:, 2:], fields[..., :-1, :-2])


def test_trajgru_has_the_resolutions_of_the_thesis():
    network, shapes = TrajGRU(leads=2), []
    for cell in (module for module in network.modules() if isinstance(module, TrajGRUCell)):
        cell.register_forward_hook(lambda c, _, state: shapes.append((c.links, *state.shape[1:3])))
    with torch.no_grad():
        assert network(torch.rand(1, 1, 480, 480)).shape == (1, 2, 480, 480)
    levels = [(13, 64, 96), (13, 192, 32), (9, 192, 16)]
    assert shapes == levels + levels[::-1] * 2


def test_the_cell_follows_the_equations():
    cell = TrajGRUCell(1, 1, 1).requires_grad_(False)
    for gates, weights in ((cell.from_input, [1.0, 2, -3]), (cell.from_state, [2.0, -1, 1])):
        gates.bias.zero_()
        gates.weight.copy_(torch.tensor(weights)[:, None, None, None])
    update, reset = 1 / (1 + np.exp(-2)), 1 / (1 + np.exp(-1.5))
    expected = (1 - update) * 0.2 * (-3 + reset * 0.5) + update * 0.5
    assert cell(torch.ones(1, 1, 1, 1), torch.full((1, 1, 1, 1), 0.5)).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("velocity", [(0, 0), (2, 1), (-5, 3)])
def test_tensor_flow_finds_a_known_motion(velocity):
    images = torch.from_numpy(made_up.showers(4, (128, 160), velocity))[None].log1p()
    found = estimate_motion(images, torch.ones_like(images))[1]
    np.testing.assert_allclose(found.flatten(2).median(dim=2).values[0], velocity, atol=0.1)


def test_matching_keeps_the_ranking_and_takes_the_references_values():
    scores, reference = (
        torch.tensor(x).log().view(1, 1, 2, 2) for x in ([3.0, 1, 4, 2], [5, 0.2, 40, 9])
    )
    matched = match_intensities(scores, reference, torch.ones(1, 1, 2, 2)).exp().flatten()
    np.testing.assert_allclose(matched, [9, 0.2, 40, 5], rtol=0.01)
