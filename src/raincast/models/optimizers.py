"""Optimisers that torch lacks."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

# Jordan et al. (2024): a quintic that drives all singular values close to 1 in a few rounds.
QUINTIC = (3.4445, -4.7750, 2.0315)
ROUNDS = 4
GENTLE_INPUTS = 144


class Muon(Optimizer):
    """Momentum with orthogonalised updates (Muon; Jordan et al., 2024), for convolutions.

    torch's own Muon takes only matrices. Updates have Adam's usual size, so both take the same
    `lr`.

    Args:
        params: The parameters to optimise.
        lr: The learning rate.
        momentum: The decay of the gradient's moving average.
        weight_decay: Decoupled weight decay, as in AdamW.
        least_side: Biases, and layers with fewer inputs or outputs than this, are updated as by
            Adam.
        gentle: Leave each filter's mean alone, and take smaller steps the more inputs a layer has.
            Without this, the deep layers of a plain ReLU network die.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        *,
        lr: float = 1e-3,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        least_side: int = 8,
        gentle: bool = False,
    ) -> None:
        if lr < 0:
            raise ValueError(f"lr cannot be {lr}")
        settings = {"momentum": momentum, "weight_decay": weight_decay, "least_side": least_side}
        super().__init__(params, {"lr": lr, "gentle": gentle, **settings})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None:
                        self._update(weights, weights.grad, group)
        return loss

    def _update(self, weights: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, momentum = self.state[weights], group["momentum"]
        matrix = min(len(weights), weights[0].numel()) if weights.ndim > 1 else 0
        if not state:
            state.update(step=0, mean=torch.zeros_like(weights))
        state["step"] += 1
        state["mean"].lerp_(gradient, 1 - momentum)
        if matrix >= group["least_side"]:
            change = gradient.lerp(state["mean"], momentum).flatten(1)
            if group.get("gentle"):
                change = _evened(change - change.mean(dim=1, keepdim=True))
                change *= min((GENTLE_INPUTS / change.shape[1]) ** 0.5, 1)
            else:
                change = _evened(change)
            change = change.view(weights.shape)
            weights.mul_(1 - group["lr"] * group["weight_decay"])
        else:
            square = state.setdefault("square", torch.zeros_like(weights))
            square.lerp_(gradient.square(), 0.01)
            spread = (square / (1 - 0.99 ** state["step"])).sqrt() + 1e-8
            change = state["mean"] / (1 - momentum ** state["step"]) / spread
        weights.sub_(change, alpha=group["lr"])


def _evened(matrix: Tensor) -> Tensor:
    """Orthogonalise `matrix` by Newton-Schulz iteration, to a root mean square of 0.2."""
    tall = matrix.shape[0] > matrix.shape[1]
    wide = matrix.T if tall else matrix
    # The norm of a vanishing gradient would underflow, and the iteration would then diverge.
    wide = wide / wide.abs().amax().clamp(min=1e-30)
    wide = wide / (wide.norm() + 1e-20)
    wide = wide.bfloat16() if has_bf16(matrix.device.type) else wide
    linear, cubic, quintic = QUINTIC
    for _ in range(ROUNDS):
        gram = wide @ wide.T
        wide = torch.addmm(
            wide, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), wide, beta=linear
        )
    wide = wide.float()
    wide *= 0.2 * wide.numel() ** 0.5 / (wide.norm() + 1e-20)
    return (wide.T if tall else wide).contiguous()


def has_bf16(accelerator: str) -> bool:
    """Say whether the hardware computes in bfloat16 itself. Emulated, it is slower than float32."""
    if accelerator in ("cuda", "gpu"):
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return accelerator == "cpu" and torch.cpu._is_avx512_bf16_supported()
