import hashlib
import io
import subprocess
import sys
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zstandard
from PIL import Image

from splitwire.base.errors import InputError
from splitwire.payloads.codecs import CODECS, PICTURE_FAMILIES, SCRIPT_FAMILIES, TRANSFORMS, codec_named
from splitwire.payloads.codecs.entropy import decode_matrix, encode_matrix
from splitwire.payloads.codecs.products import product
from splitwire.stages.made_up import synthetic_pixels
from splitwire.stages.specs import DTYPES, TensorSpec

RNG = np.random.default_rng(0)
PIXELS = synthetic_pixels(TensorSpec("uint8", (48, 64, 3)), RNG)
SMOOTH = RNG.standard_normal((1, 24, 28, 28)).cumsum(2).cumsum(3).astype(np.float32)
FLOATS = {
    "smooth": SMOOTH,
    "relu": np.maximum(SMOOTH, 0),
    "strided": SMOOTH.transpose(0, 3, 1, 2)[:, ::2],
    "prime sides": RNG.standard_normal((2, 5, 23, 13)).astype(np.float32),
    "tokens": RNG.standard_normal((1, 33, 47)).astype(np.float32),
    "row": RNG.standard_normal(1001).astype(np.float32) + 50,
    "double": SMOOTH.astype(np.float64),
}
UNTOUCHED = [
    *(RNG.integers(0, 100, (8, 9, 3)).astype(dtype) for dtype in DTYPES if "float" not in dtype),
    *(np.zeros((2, 0, 3), dtype) for dtype in DTYPES),
    *(np.array(1.2345).astype(dtype) for dtype in DTYPES),
    np.array([2**62 + 1, -(2**63)] * 50),
    np.zeros((1, 4, 8, 8), np.float32),
    np.full((1, 4, 8, 8), 3.25, np.float32),
    np.array([np.nan, np.inf, -np.inf, -0.0, 1.5] * 40, np.float32),
    np.array([3e38, -3e38, 1.0] * 50, np.float32),
    np.array([1e300, -1e-300] * 50),
    SMOOTH * np.float32(1e-40),
    PIXELS,
]
every_codec = pytest.mark.parametrize(
    "codec", [one for one in CODECS.values() if getattr(one, "level", 0) == 0], ids=lambda one: one.name
)
every_float = pytest.mark.parametrize("array", FLOATS.values(), ids=FLOATS)


def round_trip(codec, array, pixels=False):
    frozen = array.view()
    frozen.flags.writeable = False
    data = (codec.encode_pixels if pixels else codec.encode)(frozen)
    decoded = codec.decode(memoryview(bytes(data)), TensorSpec.of(array))
    assert (decoded.dtype, decoded.shape) == (array.dtype, array.shape) and len(data) <= array.nbytes + 1
    return decoded, len(data)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=np.float64)))


@every_codec
@pytest.mark.filterwarnings("error")
def test_odd_tensors_survive_bit_for_bit(codec):
    for array in UNTOUCHED:
        assert round_trip(codec, array)[0].tobytes() == array.tobytes()


@every_float
@pytest.mark.parametrize("name", ["raw", "lossless", "png", "jpeg40", "webp40"])
def test_exact_and_picture_codecs_keep_floats(name, array):
    assert round_trip(codec_named(name), array)[0].tobytes() == array.tobytes()


@every_float
def test_half_precision_bound(array):
    decoded, size_bytes = round_trip(codec_named("float16"), array)
    assert 0 < np.abs(decoded - array).max() <= 2**-11 * np.abs(array).max()
    assert size_bytes <= 2 * array.size + 2


@every_float
@pytest.mark.parametrize("bits", range(2, 9))
def test_quantiser_bound(array, bits):
    decoded, size_bytes = round_trip(codec_named(f"q{bits}"), array)
    assert 0 < np.abs(decoded - array).max() <= 0.501 * np.ptp(array) / (2**bits - 1)
    assert size_bytes <= array.size / (8 // bits) + 32


@every_float
def test_transform_bound_and_order(array):
    sizes_bytes = []
    for codec in TRANSFORMS:
        decoded, size_bytes = round_trip(codec, array)
        assert 0 < rms(decoded - array) <= 1.1 * array.std() * 10 ** (-int(codec.name[3:]) / 20)
        sizes_bytes.append(size_bytes)
    assert sizes_bytes[::2] == sorted(sizes_bytes[::2], reverse=True)


def test_the_transform_beats_the_quantiser_on_a_smooth_map():
    plain, plain_bytes = round_trip(codec_named("q4"), SMOOTH)
    transformed, transformed_bytes = round_trip(codec_named("dct20"), SMOOTH)
    assert rms(transformed - SMOOTH) < rms(plain - SMOOTH) and transformed_bytes < plain_bytes


@every_codec
def test_the_largest_half_floats_stay_finite(codec):
    array = np.random.default_rng(1).choice([-65504, 0, 65504], (1, 4, 14, 14)).astype(np.float16)
    assert np.isfinite(round_trip(codec, array)[0]).all()


@every_codec
@pytest.mark.parametrize("pixels", [PIXELS, PIXELS[..., :1], PIXELS[:1, :1]], ids=["rgb", "grey", "one"])
def test_pictures(codec, pixels):
    decoded, size_bytes = round_trip(codec, pixels, pixels=True)
    lossy = any(codec in family for family in SCRIPT_FAMILIES) and pixels.size > 3
    in_ladders = any(codec in family for family in PICTURE_FAMILIES)
    error = rms(decoded - pixels.astype(float))
    assert error <= (0 if not lossy else 4 if codec.name.endswith("100") else 13 if in_ladders else 25)
    assert error > 0 or not lossy or pixels is not PIXELS
    assert size_bytes < pixels.size or codec.name == "raw" or pixels.size == 3


def test_entropy_coding_comes_close_to_the_entropy():
    symbols = np.rint(np.random.default_rng(2).standard_normal((200, 196)) * 0.35).astype(np.float32)
    shares = np.unique(symbols, return_counts=True)[1] / symbols.size
    data = encode_matrix(symbols)
    assert 8 * len(data) < 1.06 * symbols.size * -(shares * np.log2(shares)).sum() < symbols.size
    assert np.array_equal(decode_matrix(memoryview(data), 200, 196), symbols)


def test_the_entropy_coders_stream_does_not_change():
    """Two ends with different releases of the library must still agree."""
    symbols = (np.arange(400) ** 2 % 11 - 5).reshape(20, 20).astype(np.float32)
    data = encode_matrix(symbols)
    stream = data[4 + int.from_bytes(data[:4], "little") :]
    assert hashlib.sha256(stream).hexdigest()[:16] == "66095eaac9028dc1"


@pytest.mark.parametrize("name", ["raw", "lossless", "float16", "q8", "q3", "dct14", "png", "jpeg90", "webp90"])
@pytest.mark.filterwarnings("error")
def test_damage_gives_an_input_error_or_the_declared_tensor(name):
    codec, rng = codec_named(name), np.random.default_rng(3)
    for array in (SMOOTH[:, :4], FLOATS["relu"][:, :4], PIXELS):
        spec, data = TensorSpec.of(array), bytes((codec.encode_pixels if array is PIXELS else codec.encode)(array))
        for bad in (b"", data[:1], data[:9], data[:-1], data[:-4], data + b"\0", data + b"more", data + data[1:]):
            with pytest.raises(InputError):
                codec.decode(bad, spec)
        with pytest.raises(InputError):
            codec.decode(data, TensorSpec(spec.dtype, (2, *spec.shape[1:])))
        for _ in range(150):
            changed = bytearray(data)
            changed[rng.integers(rng.choice([16, 200, len(data)])) % len(data)] = rng.integers(256)
            try:
                assert TensorSpec.of(codec.decode(bytes(changed), spec)) == spec
            except InputError as error:
                assert len(str(error)) < 250


def png(size, *chunks):
    file = io.BytesIO()
    Image.new("1", size).save(file, "PNG")
    extra = b"".join((len(body) - 4).to_bytes(4) + body + zlib.crc32(body).to_bytes(4) for body in chunks)
    return file.getvalue()[:33] + extra + file.getvalue()[33:]


def test_bombs_are_refused_before_they_are_unpacked():
    floats, zeros = TensorSpec("float32", (100,)), bytes(50 << 20)
    text = b"zTXtkey\0\0" + zlib.compress(zeros[:900_000])
    bombs = [
        ("lossless", b"\1" + zstandard.compress(zeros), floats),
        ("lossless", b"\1" + zstandard.ZstdCompressor(write_content_size=False).compress(zeros), floats),
        ("q8", b"\4" + bytes(8) + zstandard.compress(zeros), floats),
        ("dct14", b"\4" + bytes(8) + b"\xff\xff\0\0" + zstandard.compress(zeros), floats),
        ("png", b"\4" + png((6000, 6000)), TensorSpec.of(PIXELS)),
        ("png", b"\4" + png((64, 48), *[text] * 8), TensorSpec.of(PIXELS)),
    ]
    assert not codec_named("png").decode(b"\4" + png((64, 48)), TensorSpec.of(PIXELS)).any()
    tracemalloc.start()
    try:
        for name, data, spec in bombs:
            with pytest.raises(InputError):
                codec_named(name).decode(data, spec)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(90, 200), (3, 90, 200)])
def test_a_product_in_pieces_is_the_whole_product(shape):
    left, right = RNG.standard_normal((101, 90)), RNG.standard_normal(shape)
    assert np.allclose(product(left, right), left @ right)


def test_threads_share_codecs():
    jobs = [(codec_named(name), array) for name in ("lossless", "q5", "dct14") for array in FLOATS.values()]
    expected = [round_trip(*job)[0].tobytes() for job in jobs]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda job: round_trip(*job)[0].tobytes(), jobs * 8)) == expected * 8


def test_a_misspelt_codec_gets_a_hint():
    with pytest.raises(InputError, match="lossless"):
        codec_named("losless")


def test_a_device_needs_no_heavy_library_for_any_of_it():
    program = "import sys, splitwire.payloads.ladders, splitwire.payloads.delivery; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "scipy", "matplotlib"} & set(modules)
