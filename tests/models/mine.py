"""A user's own classes, written against the public interface alone."""

import numpy as np
import torch
from torch import nn

import raincast.models
from raincast.losses import MaskedLoss
from raincast.metrics import LeadMetric
from raincast.models import Extrapolator, Forecast


class Mine(raincast.models.Trainable):
    history, train_steps = 4, 6

    def __init__(self, width=16):
        super().__init__()
        layers = nn.Conv2d(4, width, 3, padding=1), nn.Conv2d(width, 6, 1), nn.Softplus()
        self.network = nn.Sequential(*layers)

    def forecast(self, past, steps, probabilities):
        return Forecast(self.network(past.nan_to_num())[:, :steps])

    def objective(self, past, future):
        return (self.network(past.nan_to_num()) - future).nan_to_num().abs().mean()


class Noisy(Mine):
    def sample(self, past, steps, members):
        for rate in self.forecast(past, steps, False).rate.split(1, dim=1):
            yield rate * (0.5 + torch.rand(len(past), members, 1, 1, device=past.device))


class Adversarial(raincast.models.Trainable):
    history, train_steps = 2, 1

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.generator, self.critic = nn.Conv2d(2, 1, 1), nn.Conv2d(1, 1, 1)

    def forecast(self, past, steps, probabilities):
        return Forecast(self.generator(past.nan_to_num()).abs())

    def configure_optimizers(self):
        return [torch.optim.SGD(net.parameters(), 1e-3) for net in (self.generator, self.critic)]

    def training_step(self, batch, index):
        real, made = batch["future"].nan_to_num(), self.forecast(batch["past"], 1, False).rate
        losses = (
            -self.critic(made).mean(),
            (self.critic(made.detach()) - self.critic(real)).mean(),
        )
        for optimizer, loss in zip(self.optimizers(), losses, strict=True):
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()


class Fading(Extrapolator):
    def extrapolate(self, frames, steps):
        return (frames[-1] * 0.5 ** np.arange(steps, 0, -1)[:, None, None])[::-1]


class Huber(MaskedLoss):
    def masked(self, prediction, target, rate, valid):
        errors = nn.functional.huber_loss(prediction, target, reduction="none")
        return errors.where(valid, 0).sum() / valid.sum()


class MeanForecast(LeadMetric):
    name = "mean_forecast"

    def __init__(self, steps):
        super().__init__(steps, (2,))

    def measure(self, forecast, observed):
        return np.nansum(forecast), forecast.size

    def compute(self):
        return self.sums[:, 0] / self.sums[:, 1]
