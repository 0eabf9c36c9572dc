"""The published RainNet weights (doi:10.5281/zenodo.3630429), read with h5py alone."""

import re
from pathlib import Path
from typing import cast

import h5py
import torch
from torch import Tensor

from raincast.errors import CheckpointError
from raincast.models.learned import Learned
from raincast.networks.rainnet import RainNet

CONVOLUTIONS = 20


def load_keras_rainnet(path: str | Path) -> Learned:
    """Build a RainNet from the weights in a Keras file."""
    try:
        with h5py.File(path, "r") as file:
            layers = _layers(file.get("model_weights", file))
    except (OSError, KeyError) as error:
        raise CheckpointError(f"{path} is truncated or holds no Keras weights.") from error
    if len(layers) != CONVOLUTIONS:
        raise CheckpointError(
            f"{path} holds {len(layers)} conv2d layers, but RainNet has {CONVOLUTIONS}."
        )
    model = Learned(
        network={"_target_": "raincast.networks.rainnet.RainNet", "width": len(layers[0][1])},
        transform={"_target_": "raincast.models.transforms.LogDepth"},
        row0="south",  # as RY is stored
        step_min=5,
        cell_km=1,
    )
    model.label, model.weights_name = "rainnet", Path(path).stem
    convolutions = cast(RainNet, model.network).convolutions()
    for number, (convolution, (kernel, bias)) in enumerate(zip(convolutions, layers, strict=True)):
        try:
            convolution.load_state_dict({"weight": kernel.permute(3, 2, 0, 1), "bias": bias})
        except RuntimeError as error:
            raise CheckpointError(
                f"Convolution {number + 1} in {path} has the shape {tuple(kernel.shape)}, "
                "which is not RainNet's."
            ) from error
    return model


def _layers(weights: h5py.Group) -> list[tuple[Tensor, Tensor]]:
    names = [name for name in weights if re.fullmatch(r"conv2d(_\d+)?", name)]
    names.sort(key=lambda name: int(name.partition("_")[2] or 0))
    groups = [weights[name][name] for name in names]
    return [(torch.tensor(g["kernel:0"][()]), torch.tensor(g["bias:0"][()])) for g in groups]
