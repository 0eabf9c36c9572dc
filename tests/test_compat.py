"""Programs of earlier releases, as they were written then."""

import pickle

import numpy as np
import pytest
import torch

import raincast
from raincast.models import Forecast, Nowcaster
from tests import made_up

RAIN = made_up.showers(4, (32, 32))


def test_the_network_of_pretrained_still_gives_its_outlook():
    network, rain, one = (
        raincast.load("pretrained_2").network,
        torch.tensor(RAIN)[None],
        torch.ones(1),
    )
    scene = network(rain, torch.ones_like(rain), 5 * one, one)
    outlook = network.outlook(scene, 10 * one)
    assert torch.equal(outlook.level, network.predict_lead(scene, 10 * one).level)
    assert scene.standing.shape == (1, 6, 8, 8)


def test_overrides_of_the_former_methods_are_still_called(small_store):
    class Former(Nowcaster):
        def forecast_at(self, past, steps, probabilities, scale):
            return Forecast(torch.full_like(past, scale.step_min))

        def require_fit(self, step_min, cell_km):
            super().require_fit(step_min, cell_km)
            if step_min == 15:
                raise raincast.RaincastError("too coarse")

    frames = raincast.read(small_store)
    assert (Former().nowcast(frames[::2], 1) == 10).all()
    with pytest.raises(raincast.RaincastError, match="too coarse"):
        Former().nowcast(frames[::3], 1)


def test_the_former_attributes_and_methods_lead_to_todays_parts():
    from raincast.nowcasting.layers import Layers

    model = raincast.create(overrides=["model.network.width=2"])
    model.settings |= {"pad_to": 64}
    assert model.description()["model"]["pad_to"] == 64
    assert model.optimizer_spec["lr"] == 2e-3
    assert model.csi is model.validation[0].csi
    issued = model.issue(model.inputs(RAIN), 2).rate
    np.testing.assert_array_equal(model.predict(RAIN, 2).rate[0], issued)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).nowcast(RAIN, 2), issued)
    model.layers = Layers.of({"coverage": True})
    assert model.info.layers.channels == 1
