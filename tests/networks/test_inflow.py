import numpy as np
import pytest
import torch

from raincast.networks.evolving import DistributionParameters
from raincast.networks.inflow import MARGIN, extend_beyond_coverage

INNER = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def half_covered():
    coverage = torch.ones(1, 1, 32, 32)
    coverage[..., 16:] = 0
    return coverage


def test_covered_points_keep_their_values_and_are_not_remote():
    fields = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    extended, remoteness = extend_beyond_coverage(fields, half_covered())
    torch.testing.assert_close(extended[INNER][..., :16], fields[..., :16])
    across = remoteness[INNER][0, 0, 16]
    assert not across[:16].any()
    assert (across[16:].diff() >= 0).all()
    assert across[-1] > 1


def test_uniform_rain_goes_on_beyond_the_coverage_and_the_grid():
    extended, _ = extend_beyond_coverage(5 * half_covered(), half_covered())
    row = extended[0, 0, MARGIN + 16]
    np.testing.assert_allclose(row[MARGIN - 3 : MARGIN + 19], 5, rtol=0.05)
    assert row.diff().abs().max() < 0.5


def test_detail_at_the_edge_is_not_drawn_out_into_stripes():
    fields = (torch.arange(32) // 2 % 2).float()[:, None].expand(1, 1, 32, 32)
    extended, _ = extend_beyond_coverage(fields, torch.ones(1, 1, 32, 32))
    assert extended[0, 0, 16:32, MARGIN - 4].std() < 0.05 * fields.std()


@pytest.mark.parametrize(("slopes", "at_125"), [([1, 2, 3], 2 + 2 * 3), ([1, 2, 3, 7], 2 + 3 + 7)])
def test_the_log_odds_fall_by_each_slope_between_its_bends(slopes, at_125):
    parameters = DistributionParameters(
        None, None, None, torch.tensor(slopes).view(1, -1, 1, 1) * 1.0
    )
    drops = parameters.drops(torch.tensor([0.2, 1, 5, 125])).flatten()
    np.testing.assert_allclose(drops / np.log(5), [-1, 0, 2, at_125], atol=1e-5)
