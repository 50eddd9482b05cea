"""Writes the files beside it with PyTorch's two exporters and with Keras, which the tests do not need."""

import os
from pathlib import Path

import onnx
import torch
from torch import nn

os.environ["KERAS_BACKEND"] = "torch"
import keras

HERE = Path(__file__).parent


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(4, 6), nn.BatchNorm1d(6), nn.PReLU(), nn.Dropout(), nn.Linear(6, 3), nn.ReLU6()
        )

    def forward(self, state, control):
        change = self.body(torch.cat([state, control], dim=1))
        return state + change, torch.maximum(change.abs().sum(1, keepdim=True), control.clamp(min=0.1))


class Image(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.LeakyReLU(), nn.MaxPool2d(2))
        self.head = nn.Linear(18, 2)

    def forward(self, image):
        return self.head(self.features(image).view(image.size(0), -1))


def keras_models():
    layers = keras.layers
    dense = [
        layers.Normalization(mean=1.0, variance=4.0),
        layers.Dense(5),
        layers.BatchNormalization(),
        layers.LeakyReLU(),
    ]
    conv = [layers.Conv2D(2, 3, padding="same", activation="relu"), layers.AveragePooling2D(2), layers.Flatten()]
    for name, shape, body in (("dense", (3,), dense), ("conv", (4, 4, 1), conv)):
        model = keras.Sequential([keras.Input(shape), *body, layers.Dropout(0.2), layers.Dense(1)])
        model(torch.zeros(1, *shape))
        model.export(str(HERE / f"keras_{name}.onnx"), format="onnx")


torch.manual_seed(0)
for module, example in ((Residual(), (torch.zeros(1, 3), torch.zeros(1, 1))), (Image(), (torch.zeros(1, 1, 6, 6),))):
    for exporter, dynamo in (("script", False), ("dynamo", True)):
        path = HERE / f"torch_{type(module).__name__.lower()}_{exporter}.onnx"
        torch.onnx.export(module.eval(), example, path, dynamo=dynamo, external_data=False)
keras_models()
for path in HERE.glob("*.onnx"):  # exporters note the paths of the source files
    model = onnx.load(path)
    for part in (
        model,
        model.graph,
        *model.graph.node,
        *model.graph.value_info,
        *model.graph.input,
        *model.graph.output,
    ):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    onnx.save(model, path)
