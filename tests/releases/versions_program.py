"""Prints the version and the cuts of several kinds of model. Stored files are tied to both."""

import json

import torch
from torch import nn

from splitwire.models import load_model, split


class Nested(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.memory = nn.Embedding(20, 8), nn.LSTM(8, 8, batch_first=True)
        self.attention = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)

    def forward(self, tokens, gain):
        hidden = self.attention(self.memory(self.words(tokens))[0]) * gain
        return {"hidden": hidden, "best": hidden.max(-1)}


torch.manual_seed(0)
models = [split(Nested(), (torch.zeros(1, 5, dtype=torch.int64), torch.ones(1)))]
for name, shape in (("autoencoder", None), ("squeezenet1_1", None), ("lraspp_mobilenet_v3_large", (1, 3, 64, 64))):
    models.append(load_model(name, "random", shape).split())
manifests = [model.manifest for model in models]
print(json.dumps([[one.version, [[spec.shape for spec in specs] for specs in one.cuts]] for one in manifests]))
