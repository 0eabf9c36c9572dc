import h5py
import numpy as np
import pytest
import torch

import raincast
from tests import made_up


def keras_rainnet(width):
    """The paper's architecture in Keras itself, with random weights and biases."""
    import keras
    from keras import layers

    keras.utils.set_random_seed(1)
    convolutions = []

    def convolve(fields, filters, size=3, activation="relu"):
        options = {"kernel_initializer": "he_normal", "bias_initializer": "random_normal"}
        convolutions.append(
            layers.Conv2D(filters, size, padding="same", activation=activation, **options)
        )
        return convolutions[-1](fields)

    fields = inputs = keras.Input((None, None, 4))
    skips = []
    for level in range(5):
        fields = layers.MaxPooling2D()(fields) if level else fields
        skips.append(fields := convolve(convolve(fields, width << level), width << level))
        fields = layers.Dropout(0.5)(fields) if level >= 3 else fields
    for level in (3, 2, 1, 0):
        fields = layers.Concatenate()([layers.UpSampling2D()(fields), skips[level]])
        fields = convolve(convolve(fields, width << level), width << level)
    return keras.Model(inputs, convolve(convolve(fields, 2), 1, 1, None)), convolutions


def save(convolutions, path, prefix=""):
    with h5py.File(path, "w") as file:
        for number, layer in enumerate(convolutions, start=1):
            for name, values in zip(("kernel:0", "bias:0"), layer.get_weights(), strict=True):
                file[f"{prefix}conv2d_{number}/conv2d_{number}/{name}"] = values
    return path


@pytest.mark.parametrize(("width", "prefix"), [(64, "model_weights/"), (4, "")])
def test_keras_weights_give_kerass_output(tmp_path, monkeypatch, width, prefix):
    # So that the paper's width runs as it does on a whole field.
    monkeypatch.setattr("raincast.networks.rainnet.LEAST_WORK_FOR_TILES", 1)
    reference, convolutions = keras_rainnet(width)
    model = raincast.load(save(convolutions, tmp_path / "rainnet.h5", prefix))
    assert reference.count_params() == sum(parameter.numel() for parameter in model.parameters())
    rate = made_up.showers(4, (36, 60))
    as_stored = np.log(rate[:, ::-1] / 12 + 0.01)
    padded = np.pad(as_stored, [(0, 0), (14, 14), (2, 2)], "reflect")[None]
    expected = reference.predict(padded.transpose(0, 2, 3, 1), verbose=0)[0, ..., 0]
    with torch.no_grad():
        np.testing.assert_allclose(
            model.network(torch.from_numpy(padded))[0, 0], expected, atol=1e-4
        )
    expected_rate = ((np.exp(expected[14:-14, 2:-2]) - 0.01) * 12)[::-1].clip(0, 2000)
    assert expected_rate.std() > 0.01
    np.testing.assert_allclose(model.nowcast(rate, 1)[0], expected_rate, rtol=1e-3, atol=1e-4)


def test_keras_weights_are_fine_tuned_in_their_own_orientation(tmp_path, command, small_training):
    convolutions = keras_rainnet(2)[1]
    command("train", *small_training, f"init_from={save(convolutions, 'a.h5')}", "run_dir=run")
    assert raincast.load("run/checkpoints/best.ckpt").upside_down
    with pytest.raises(raincast.RaincastError, match="holds 19 conv2d layers"):
        raincast.load(save(convolutions[1:], tmp_path / "b.h5"))
