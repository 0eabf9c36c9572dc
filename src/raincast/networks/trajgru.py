"""TrajGRU (Shi et al., 2017), as in equations 2.3 to 2.7 and table 2.1 of van der Kooij (2021)."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from raincast.networks.warping import warp

SLOPE = 0.2


class TrajGRUCell(nn.Module):
    """A convolutional GRU whose state is read along learned flows.

    Args:
        inputs: Number of input channels, or 0 for a cell that runs on its state alone.
        channels: Number of channels of the state.
        links: Number of flows along which the state is read.
        flow_channels: Number of hidden channels from which the flows are predicted.
        spread: The length in cells of the flows before training, each in another direction.
    """

    def __init__(
        self, inputs: int, channels: int, links: int, flow_channels: int = 32, spread: float = 0
    ) -> None:
        super().__init__()
        self.channels, self.links = channels, links
        self.flow_features = nn.Conv2d(inputs + channels, flow_channels, 5, padding=2)
        self.flows = nn.Conv2d(flow_channels, 2 * links, 5, padding=2)
        self.from_input = nn.Conv2d(inputs, 3 * channels, 3, padding=1) if inputs else None
        self.from_state = nn.Conv2d(links * channels, 3 * channels, 1)
        for parameter in self.flows.parameters():
            nn.init.zeros_(parameter)
        angles = (torch.arange(links) + 0.25) * (2 * math.pi / links)
        directions = torch.stack([angles.cos(), angles.sin()], dim=1)
        cast(Tensor, self.flows.bias).data.add_(spread * directions.flatten())

    def forward(self, fields: Tensor | None, state: Tensor) -> Tensor:
        both = state if fields is None else torch.cat([fields, state], dim=1)
        flows = self.flows(functional.leaky_relu(self.flow_features(both), SLOPE))
        warped = torch.cat([warp(state, flow) for flow in flows.split(2, dim=1)], dim=1)
        update, reset, candidate = self.from_state(warped).split(self.channels, dim=1)
        drive = (0, 0, 0)
        if self.from_input is not None:
            drive = self.from_input(fields).split(self.channels, dim=1)
        update, reset = torch.sigmoid(drive[0] + update), torch.sigmoid(drive[1] + reset)
        candidate = functional.leaky_relu(drive[2] + reset * candidate, SLOPE)
        return (1 - update) * candidate + update * state


def _activated(*layers: nn.Conv2d | nn.ConvTranspose2d) -> nn.ModuleList:
    for layer in layers:
        # He-normal over the taps that really reach one output, which a stride thins out.
        taps = (layer.kernel_size[0] / (layer.stride[0] if layer.transposed else 1)) ** 2
        nn.init.normal_(layer.weight, std=(2 / (layer.in_channels * taps)) ** 0.5)
        nn.init.zeros_(cast(Tensor, layer.bias))
    return nn.ModuleList(nn.Sequential(layer, nn.LeakyReLU(SLOPE)) for layer in layers)


class TrajGRU(nn.Module):
    """The encoder and forecaster of TrajGRU. The defaults are the thesis' network.

    It maps (batch, time, y, x) to (batch, out_channels, y, x), with sides divisible by 30.

    Args:
        leads: Number of lead times.
        out_channels: Number of output fields in all; by default one for each lead time.
        stem: Number of channels after the first convolution.
        channels: The channels of the state at each of the three levels, finest first.
        links: The number of flows at each level.
        flow_channels: Number of hidden channels from which the flows are predicted.
        checkpointing: Recompute activations in the backward pass, to save memory.
        spread: The length in cells of the flows before training.
        head: Number of channels at full resolution before the output; by default `stem`.
    """

    max_growth = 2.0  # the growth bound for model.max_growth=auto

    def __init__(
        self,
        *,
        leads: int = 20,
        out_channels: int | None = None,
        stem: int = 8,
        channels: Sequence[int] = (64, 192, 192),
        links: Sequence[int] = (13, 13, 9),
        flow_channels: int = 32,
        checkpointing: bool = False,
        spread: float = 0,
        head: int | None = None,
    ) -> None:
        super().__init__()
        self.leads, self.checkpointing = leads, checkpointing
        fine, medium, coarse = channels
        head = head or stem
        down = _activated(
            nn.Conv2d(1, stem, 7, 5, 1),
            nn.Conv2d(fine, medium, 5, 3, 1),
            nn.Conv2d(medium, coarse, 3, 2, 1),
        )

        def cells(*inputs: int) -> nn.ModuleList:
            sizes = zip(inputs, channels, links, strict=True)
            return nn.ModuleList(TrajGRUCell(*size, flow_channels, spread) for size in sizes)

        self.encoder = nn.ModuleDict({"down": down, "cells": cells(stem, medium, coarse)})
        self.cells = cells(fine, medium, 0)
        self.up = _activated(
            nn.ConvTranspose2d(fine, head, 7, 5, 1),
            nn.ConvTranspose2d(medium, fine, 5, 3, 1),
            nn.ConvTranspose2d(coarse, medium, 4, 2, 1),
        )
        self.head = nn.Sequential(
            *_activated(nn.Conv2d(head, head, 3, padding=1)),
            nn.Conv2d(head, (out_channels or leads) // leads, 1),
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, frames: Tensor, leads: int | None = None) -> Tensor:
        """Forecast from `frames`. Fewer `leads` than the network's save work."""
        down, cells = (cast(nn.ModuleList, part) for part in self.encoder.values())
        states: dict[int, Tensor] = {}
        for fields in frames.split(1, dim=1):
            for level, cell in enumerate(cells):
                fields = down[level](fields)
                if level not in states:
                    states[level] = torch.zeros_like(fields[:, :1]).repeat(1, cell.channels, 1, 1)  # type: ignore[call-overload]
                fields = states[level] = self._run(cell, fields, states[level])
        outputs = []
        for _ in range(leads or self.leads):
            fields = None
            for level in (2, 1, 0):
                states[level] = self._run(self.cells[level], fields, states[level])
                fields = self.up[level](states[level])
            outputs.append(self.head(fields))
        return torch.cat(outputs, dim=1)

    def _run(self, cell: nn.Module, fields: Tensor | None, state: Tensor) -> Tensor:
        if self.checkpointing and self.training:
            return checkpoint(cell, fields, state, use_reentrant=False)
        return cell(fields, state)
