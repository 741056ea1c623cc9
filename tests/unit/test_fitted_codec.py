import hashlib
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch import nn

from splitwire.base.errors import InputError
from splitwire.lab.calibration.fitting import fit_basis, fit_cuts
from splitwire.models import split
from splitwire.models.answers import Values
from splitwire.payloads.codecs import codec_named
from splitwire.payloads.codecs.basis import Basis, write_basis
from splitwire.payloads.codecs.rice import decode_bands, encode_bands
from splitwire.stages.engines import engine_named
from splitwire.stages.specs import TensorSpec

SPEC = TensorSpec("float32", (1, 16, 10, 12))
RNG = np.random.default_rng(0)
# Maps that are smooth and whose channels are mixed, and a model that cares for four of the channels.
MAPS = np.einsum("ck,nbkhw->nbchw", RNG.standard_normal((16, 16)), RNG.standard_normal((60, *SPEC.shape)).cumsum(3))
MAPS = MAPS.astype(np.float32)
CARE = np.where(np.arange(16) < 4, 1, 0.05)[:, None, None]
BASIS = Basis(fit_basis(MAPS[:40], CARE * RNG.standard_normal((40, *SPEC.shape))), [SPEC])


def round_trip(name, array):
    codec = codec_named(name, BASIS)
    data = bytes(codec.encode(array))
    return codec.decode(data, TensorSpec.of(array)), len(data)


def size_and_harm(name):
    trips = [round_trip(name, array) for array in MAPS[40:]]
    errors = CARE * (np.array([decoded for decoded, _ in trips]) - MAPS[40:])
    return np.mean([size_bytes for _, size_bytes in trips]), np.sqrt(np.square(errors).mean())


@pytest.mark.parametrize("ratio", [6, 12, 20, 32])
def test_new_tensors_shrink_by_about_the_ratio(ratio):
    assert SPEC.size_bytes / size_and_harm(f"fit{ratio}")[0] == pytest.approx(ratio, rel=0.15)


def test_it_does_less_harm_than_the_cosine_transform_with_fewer_bytes():
    (fitted_bytes, fitted_harm), (cosine_bytes, cosine_harm) = map(size_and_harm, ("fit16", "dct14"))
    assert fitted_bytes < cosine_bytes and 0 < fitted_harm < cosine_harm / 3


@pytest.mark.parametrize("array", [MAPS[50] * 1e4, MAPS[50] + 1e3, MAPS[50] * 1e-4], ids=["loud", "offset", "quiet"])
@pytest.mark.filterwarnings("error")
def test_a_tensor_unlike_the_fitted_ones_has_no_larger_error(array):
    usual = np.abs(round_trip("fit8", MAPS[50])[0] - MAPS[50]).max()
    assert np.abs(round_trip("fit8", array)[0] - array).max() < 3 * usual + 2e-3 * np.abs(array).max()


def test_odd_tensors_survive():
    holed = MAPS[0].copy()
    holed[0, 0, 0, :2] = np.nan, np.inf
    for array in (holed, np.full_like(holed, 3), MAPS[0, :, :4], MAPS[0].astype(np.int32)):
        for name in ("fit12", "layer12"):
            assert round_trip(name, array)[0].tobytes() == array.tobytes()


@pytest.mark.parametrize("first", [0, 6, 13])
def test_layers_add_up_to_what_one_round_would_send_for_few_more_bytes(first):
    data, errors = codec_named(f"layer{first}", BASIS).encode(MAPS[50]), []
    for level in range(first + 4, first + 17, 4):
        codec = codec_named(f"layer{level}", BASIS)
        data += codec.refinement(MAPS[50])
        whole, size_bytes = round_trip(codec.name, MAPS[50])
        assert np.array_equal(codec.decode(data, SPEC), whole) and len(data) < 1.15 * size_bytes + 60
        errors.append(np.std(CARE * (whole - MAPS[50])))
    assert all(1.8 < coarse / fine < 3.6 for coarse, fine in pairwise(errors))


def test_rice_codes_lose_nothing_and_come_close_to_the_entropy():
    rng = np.random.default_rng(2)
    for _ in range(200):
        sizes = rng.integers(1, 60, rng.integers(1, 9)).tolist()
        spreads = np.repeat(10 ** rng.uniform(-2, 5, len(sizes)) * rng.integers(2, size=len(sizes)), sizes)
        symbols = np.rint(rng.normal(0, spreads)).astype(np.int32)
        assert np.array_equal(decode_bands(memoryview(encode_bands(symbols, sizes)), sizes), symbols)
    for spread in (0.2, 0.5, 1, 4, 50):
        symbols = np.rint(rng.normal(0, spread, 20_000)).astype(np.int32)
        shares = np.unique(symbols, return_counts=True)[1] / len(symbols)
        assert 8 * len(encode_bands(symbols, [len(symbols)])) < -1.07 * len(symbols) * shares @ np.log2(shares)


def test_the_layered_stream_does_not_change():
    """Nor may it differ between processors. It is whole numbers alone."""
    symbols = (np.arange(500) ** 2 % 23 - 11) * np.arange(500) // 400
    assert (
        hashlib.sha256(encode_bands(symbols.astype(np.int32), [100, 150, 250])).hexdigest()[:16] == "88246874c17f8523"
    )


@pytest.mark.parametrize("name", ["fit12", "layer12"])
@pytest.mark.filterwarnings("error")
def test_damage_gives_an_input_error_or_the_declared_tensor(name):
    codec, rng = codec_named(name, BASIS), np.random.default_rng(1)
    data = codec.encode(MAPS[50] + 100)
    for bad in (b"", data[:1], data[:9], data[:-1], data[:-4], data + b"more"):
        with pytest.raises(InputError):
            codec.decode(bad, SPEC)
    with pytest.raises(InputError):
        codec_named(name).decode(data, SPEC)
    for _ in range(300):
        changed = bytearray(data)
        changed[rng.integers(rng.choice([12, len(data)]))] = rng.integers(256)
        try:
            assert TensorSpec.of(codec.decode(bytes(changed), SPEC)) == SPEC
        except InputError as error:
            assert "damaged" in str(error)


def test_unusable_bases_are_refused():
    row = [TensorSpec("float32", (1, 4))]
    for data in (b"", write_basis([np.eye(5)], [np.ones(5)]), write_basis([np.eye(4) * np.nan], [np.ones(4)])):
        with pytest.raises(InputError, match="Calibrate again"):
            Basis(data, row)
    with pytest.raises(InputError, match="inverted"):
        Basis(write_basis([np.zeros((4, 4))], [np.ones(4)]), row).synthesise(np.zeros(4))
    assert fit_basis(MAPS[:4], np.zeros_like(MAPS[:4])) is None


def test_the_stream_does_not_change():
    """Two ends with different releases must still agree."""
    basis = Basis(write_basis([np.eye(64)], [2.0 ** (np.arange(64) // 8)]), [TensorSpec("float32", (64,))])
    data = codec_named("fit8", basis).encode(((np.arange(64) % 5 - 2) * 2 ** (np.arange(64) // 8)).astype(np.float32))
    assert hashlib.sha256(data[5:]).hexdigest()[:16] == "33fbc7a810dc5f65"


class Ends(nn.Module):
    def __init__(self, end):
        super().__init__()
        self.end = end

    def forward(self, x):
        return self.end(x)


def test_sensitivity_comes_from_the_models_gradient():
    def fitted(end):
        model = split(Ends(end), torch.from_numpy(MAPS[0]))
        runner = engine_named("torch").serve(model)
        return fit_cuts(runner, [0], [[one] for one in MAPS[:40]], Values(model.manifest)).get(0)

    codec = codec_named("fit12", Basis(fitted(lambda x: x[:, :4] * 2), [SPEC]))
    errors = np.abs(codec.decode(codec.encode(MAPS[50]), SPEC) - MAPS[50])
    assert errors[:, :4].mean() < errors[:, 4:].mean() / 5
    assert fitted(lambda x: x.argmax(1)) is None
