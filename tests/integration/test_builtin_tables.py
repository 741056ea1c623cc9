from dataclasses import astuple

import pytest

from splitwire.models.zoo import load_model
from splitwire.policy.architectures import builtin_table


@pytest.mark.parametrize("model", ["autoencoder", "alexnet-paper", "alexnet", "mlp", "mlp:width=24,depth=3"])
def test_a_builtin_table_counts_what_the_exporter_counts(model):
    ours, exported = builtin_table(model), load_model(model, "random").split().manifest.layer_table()
    assert ours.input_values == exported.input_values
    assert [astuple(layer)[1:] for layer in ours.layers] == [astuple(layer)[1:] for layer in exported.layers]
