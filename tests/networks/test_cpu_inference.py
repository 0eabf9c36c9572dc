"""The fast paths of a forecast on a CPU, against PyTorch's own operations."""

import platform
import subprocess
import sys
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from torch.nn import functional
from torch.testing import assert_close

import raincast
from raincast.networks.masks import rate_and_coverage
from raincast.networks.pooling import halve, neighbourhood_max, shrink
from raincast.networks.warping import blur, enlarge, sample, warp_channels_last
from raincast.postprocessing.growth import GrowthBound
from tests import made_up

SIDES = st.integers(2, 20)


@given(SIDES, SIDES)
def test_pooling_by_slices_is_torchs_pooling(rows, columns):
    fields = torch.randn(2, 3, 2 * rows, 2 * columns)
    assert_close(halve(fields), functional.avg_pool2d(fields, 2))
    larger = torch.randn(1, 2, 8 * rows, 8 * columns)
    assert_close(shrink(larger, 8), functional.avg_pool2d(larger, 8))
    assert_close(neighbourhood_max(fields), functional.max_pool2d(fields, 3, stride=1))


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([2, 4, 5, 6, 32]))
def test_upsampling_by_rows_is_bilinear(rows, columns, factor):
    fields = torch.rand(2, 3, rows, columns)
    expected = functional.interpolate(fields, scale_factor=factor, mode="bilinear")
    assert_close(enlarge(fields, factor), expected)


@given(st.integers(1, 20), st.integers(1, 20), st.sampled_from([0.6, 1, 3]), st.booleans())
def test_the_blur_is_scipys_with_and_without_gradients(rows, columns, sigma, gradients):
    fields = torch.rand(2, rows, columns, 3).permute(0, 3, 1, 2)
    expected = gaussian_filter(fields, sigma, mode="constant", truncate=2.5, axes=(2, 3))
    assert_close(blur(fields.requires_grad_(gradients), sigma), torch.from_numpy(expected))


@given(st.integers(0, 12), st.integers(1, 8))
def test_sampling_in_strips_finds_each_cell_with_any_number_of_threads(rows, threads):
    fields, (row, column) = torch.rand(1, 3, 8, 8), torch.randint(8, (2, rows, 5))
    with mock.patch.object(torch, "get_num_threads", return_value=threads):
        assert_close(sample(fields, column[None], row[None]), fields[..., row, column])


@given(SIDES, SIDES, st.sampled_from([0, 1, 30]))
def test_warping_whole_vectors_is_grid_sampling(rows, columns, distance):
    fields, displacement = torch.rand(2, 5, rows, columns), torch.randn(2, 2, rows, columns)
    still = functional.affine_grid(torch.eye(2, 3).expand(2, 2, 3), fields.shape, True)
    per_cell = 2 / torch.tensor([columns - 1, rows - 1])
    grid = still - distance * displacement.permute(0, 2, 3, 1) * per_cell
    expected = functional.grid_sample(fields, grid, padding_mode="border", align_corners=True)
    assert_close(warp_channels_last(fields, distance * displacement), expected)


@given(st.integers(0, 149), st.integers(0, 199))
def test_bounding_only_the_box_that_has_grown_is_bounding_the_whole_grid(row, column):
    latest, rate = torch.ones(2, 1, 150, 200), torch.ones(2, 3, 150, 200)
    rate[1, 2, row, column] = 1e5
    whole = GrowthBound(latest, 2, 4)(rate.clone().requires_grad_(), [5]).detach()
    assert whole[1, 2, row, column] < 1e5 / 2
    assert_close(GrowthBound(latest, 2, 4)(rate, [5]), whole)


def test_pretrained_forecasts_the_same_with_and_without_gradients():
    model = raincast.load("pretrained").requires_grad_()
    past = torch.from_numpy(made_up.showers(4, (70, 90)))[None]
    plain = model(past, 3, True)
    with torch.no_grad():
        fast = model(past, 3, True)
    assert plain.rate.requires_grad
    assert_close(fast.probability, plain.probability, atol=1e-4, rtol=0)
    assert (fast.rate - plain.rate).abs().sum() < 1e-4 * plain.rate.sum()


@pytest.mark.parametrize("side", [30, 32])
def test_filling_missing_cells_leaves_the_callers_frames_alone(side):
    frames = torch.ones(1, 2, side, side)
    frames[..., 0] = torch.nan
    rate, covered = rate_and_coverage(frames, 32)
    assert frames[..., 0].isnan().all()
    assert rate.sum() == covered.sum() == 2 * side * (side - 1)


def test_finishing_does_not_change_what_a_subclass_of_pretrained_has_kept():
    model = raincast.load("pretrained")

    class Keeping(type(model)):
        def forecast(self, past, steps, probabilities):
            self.kept = torch.ones(1, steps, *past.shape[2:])
            return self.kept, None

    model.__class__ = Keeping
    assert model(torch.full((1, 4, 32, 32), torch.nan), 2).rate.isnan().all()
    assert (model.kept == 1).all()


REFILLING = """
import resource
from raincast.machine.memory import keep_freed_memory
keep_freed_memory()
for _ in range(3):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    blocks = [bytearray(2**20) for _ in range(150)]
    del blocks
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_freed_memory_is_used_again_unless_the_user_has_tuned_the_allocator():
    faults = [
        int(subprocess.check_output([sys.executable, "-c", REFILLING], env=variables))
        for variables in ({}, {"MALLOC_TRIM_THRESHOLD_": "0"})
    ]
    assert faults[0] < faults[1] / 10


FRAGMENTING = """
from pathlib import Path
from raincast.machine.memory import return_freed_memory
def resident_kib():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
blocks = [bytearray(b"x") * 2**16 for _ in range(2000)]
del blocks[::2]
before = resident_kib()
return_freed_memory()
print(before - resident_kib())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_gaps_between_blocks_in_use_are_returned_to_the_system():
    returned_kib = int(subprocess.check_output([sys.executable, "-c", FRAGMENTING], env={}))
    freed_kib = 1000 * 64
    assert returned_kib > 0.8 * freed_kib
