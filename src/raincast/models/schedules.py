"""Learning-rate schedules that torch lacks."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from raincast.errors import require_count


def warmup_cosine(optimizer: Optimizer, *, steps: int, warmup: float = 0.05) -> LambdaLR:
    """Raise the rate over the first `warmup` fraction of `steps`, then lower it as a cosine.

    Unlike OneCycleLR it stores no length, so a finished run can be resumed with more steps.
    """
    require_count("trainer.max_steps, which the cosine schedule needs,", steps)

    def factor(step: int) -> float:
        rising = min((step + 1) / max(warmup * steps, 1), 1)
        return rising * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    return LambdaLR(optimizer, factor)
