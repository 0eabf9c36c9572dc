"""Optimisers that torch lacks."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

# Jordan et al. (2024): a quintic that drives all singular values close to 1 in a few rounds.
QUINTIC = (3.4445, -4.7750, 2.0315)
ROUNDS = 4
GENTLE_INPUTS = 144
UPDATE_SIZE = 0.2  # the root mean square of an update, as Adam has it
Tensors = Any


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
                trained = [weights for weights in group["params"] if weights.grad is not None]
                for weights in trained:
                    if not self.state[weights]:
                        self.state[weights].update(step=0, mean=torch.zeros_like(weights))
                    self.state[weights]["step"] += 1
                matrices = [x for x in trained if _shortest_side(x) >= group["least_side"]]
                others = [x for x in trained if _shortest_side(x) < group["least_side"]]
                for part, changes in ((matrices, self._orthogonal), (others, self._adaptive)):
                    if part:
                        torch._foreach_sub_(part, changes(part, group), alpha=group["lr"])
        return loss

    # Each operation below takes many tensors at once. One by one, a GPU would wait for the host.

    def _means(self, layers: Tensors, momentum: float) -> tuple[Tensors, Tensors]:
        """Return the gradients of `layers`, and their updated moving averages."""
        gradients, means = [x.grad for x in layers], [self.state[x]["mean"] for x in layers]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        return gradients, means

    def _orthogonal(self, layers: Tensors, group: dict[str, Any]) -> Tensors:
        ahead = torch._foreach_lerp(*self._means(layers, group["momentum"]), group["momentum"])
        changes = [change.flatten(1) for change in ahead]
        sizes = [UPDATE_SIZE * change.numel() ** 0.5 for change in changes]
        if group.get("gentle"):
            changes = [change - change.mean(dim=1, keepdim=True) for change in changes]
            factors = (min((GENTLE_INPUTS / change.shape[1]) ** 0.5, 1) for change in changes)
            sizes = [size * factor for size, factor in zip(sizes, factors, strict=True)]
        batches = defaultdict(list)
        for change in changes:
            wide = change.T if len(change) > change.shape[1] else change
            # Padding costs a CPU more than the further operations would.
            batches[len(wide).bit_length() if wide.is_cuda else wide.shape].append(wide)
        for batch in batches.values():
            _orthogonalise(batch)
        torch._foreach_mul_(changes, sizes)
        torch._foreach_mul_(layers, 1 - group["lr"] * group["weight_decay"])
        return [change.view(x.shape) for change, x in zip(changes, layers, strict=True)]

    def _adaptive(self, layers: Tensors, group: dict[str, Any]) -> Tensors:
        gradients, means = self._means(layers, group["momentum"])
        for weights in layers:
            if "square" not in self.state[weights]:
                self.state[weights]["square"] = torch.zeros_like(weights)
        squares, steps = ([self.state[x][key] for x in layers] for key in ("square", "step"))
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 0.01)
        spreads = torch._foreach_sqrt(torch._foreach_div(squares, [1 - 0.99**n for n in steps]))
        torch._foreach_add_(spreads, 1e-8)
        unbiased = torch._foreach_div(means, [1 - group["momentum"] ** n for n in steps])
        return torch._foreach_div(unbiased, spreads)


def _shortest_side(weights: Tensor) -> int:
    return min(len(weights), weights.shape[1:].numel()) if weights.ndim > 1 else 0


def _orthogonalise(matrices: list[Tensor]) -> None:
    """Orthogonalise wide `matrices` in place by Newton-Schulz iteration, to a norm of 1."""
    shape = [max(sides) for sides in zip(*(matrix.shape for matrix in matrices), strict=True)]
    batch = matrices[0].new_zeros(len(matrices), *shape)  # rows and columns of 0 change nothing
    corners = [x[: len(y), : y.shape[1]] for x, y in zip(batch, matrices, strict=True)]
    torch._foreach_copy_(corners, matrices)
    # The norm of a vanishing gradient would underflow, and the iteration would then diverge.
    wide = batch / batch.abs().amax(dim=(1, 2), keepdim=True).clamp(min=1e-30)
    wide = wide / (wide.norm(dim=(1, 2), keepdim=True) + 1e-20)
    wide = wide.bfloat16() if has_bf16(batch.device.type) else wide
    linear, cubic, quintic = QUINTIC
    for _ in range(ROUNDS):
        gram = wide @ wide.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        wide = torch.baddbmm(wide, polynomial, wide, beta=linear)
    batch.copy_(wide)
    batch /= batch.norm(dim=(1, 2), keepdim=True) + 1e-20
    torch._foreach_copy_(matrices, corners)


def has_bf16(accelerator: str) -> bool:
    """Say whether the hardware computes in bfloat16 itself. Emulated, it is slower than float32."""
    if accelerator in ("cuda", "gpu"):
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return accelerator == "cpu" and torch.cpu._is_avx512_bf16_supported()
