"""Image files, folders and arrays as a device's input."""

import dataclasses
import io

import numpy as np
import pytest
from PIL import Image

from splitwire.base.errors import InputError
from splitwire.models import Preprocessing
from splitwire.models.inputs import Input, find_inputs
from splitwire.stages.made_up import synthetic_pixels
from splitwire.stages.manifest import Blob, Manifest, StageInfo
from splitwire.stages.picture_files import open_frames, open_image
from splitwire.stages.specs import TensorSpec

RECIPE = Preprocessing(32, 32, resize=40)
MANIFEST = Manifest(
    name="net",
    version="0" * 16,
    untrained=True,
    stages=(StageInfo("all", Blob.of(b""), Blob.of(b""), {}, 0, 0),),
    cuts=((RECIPE.input_spec,), (TensorSpec("float32", (1, 5)),)),
    preprocessing=RECIPE,
)


def picture(width=60, height=45):
    return Image.fromarray(synthetic_pixels(TensorSpec("uint8", (height, width, 3)), np.random.default_rng(0)))


def saved(image, kind="PNG", **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def distance(first, second):
    return np.abs(np.asarray(first.convert("RGB"), float) - np.asarray(second.convert("RGB"))).mean()


@pytest.mark.parametrize("name", ["alexnet", "efficientnet_b1", "inception_v3", "swin_t"])
def test_preprocessing_is_bit_equal_to_torchvisions(name):
    from torchvision.models import get_model_weights

    from splitwire.models.zoo.catalogue import named_recipe
    from splitwire.models.zoo.recipe import Wanted

    ours, theirs = (
        named_recipe(name, Wanted(None, None, None, None)).preprocessing,
        get_model_weights(name).DEFAULT.transforms(),
    )
    for size in [(500, 375), (333, 501), (64, 67), (257, 256)]:
        image = picture(*size)
        np.testing.assert_array_equal(ours.normalise(ours.pixels(image))[0], theirs(image).numpy(), strict=True)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize(("orientation", "stored"), [(3, "ROTATE_180"), (6, "ROTATE_90"), (2, "FLIP_LEFT_RIGHT")])
def test_exif_orientation_is_applied_once(kind, orientation, stored):
    exif = Image.Exif()
    exif[0x0112] = orientation
    data = saved(picture().transpose(Image.Transpose[stored]), kind, exif=exif)
    for image in (open_image(data), Image.open(io.BytesIO(data))):
        assert distance(Image.fromarray(RECIPE.pixels(image)), Image.fromarray(RECIPE.pixels(picture()))) < 6


def test_every_mode_gives_the_picture():
    colour = picture()
    grey = colour.convert("L")
    deep = Image.fromarray(np.asarray(grey).astype(np.uint16) * 257)
    for data, wanted, tolerance in [
        (saved(colour.convert("CMYK"), "JPEG", quality=98), colour, 3),
        (saved(colour.quantize(256)), colour, 6),
        (saved(colour.convert("RGBA")), colour, 0),
        (saved(grey.convert("LA")), grey, 0),
        (saved(deep), grey, 0),
        (saved(deep, "TIFF"), grey, 0),
        (saved(deep, "PPM"), grey, 0),
        (saved(Image.fromarray(np.asarray(grey, np.float32) / 255), "TIFF"), grey, 0),
        (saved(Image.new("RGBA", colour.size, (9, 9, 9, 0))), Image.new("RGB", colour.size, "white"), 0),
    ]:
        assert distance(open_image(data), wanted) <= tolerance


def test_sample_formats(shared_data):
    folder = shared_data / "image-formats"
    upright, *turned = (open_image(path.read_bytes()) for path in sorted(folder.glob("Landscape_*.jpg")))
    assert len(turned) == 3 and all(distance(image, upright) < 5 for image in turned)
    assert distance(*(open_image((folder / name).read_bytes()) for name in ("basi2c08.png", "basn2c08.png"))) == 0
    for path in folder.glob("*.png"):
        assert Input.of(path).decoded(MANIFEST).pixels.std() > 20


def test_unreadable_files_are_named(tmp_path):
    whole = saved(picture(), "JPEG")
    for name, data, message in [
        ("empty.jpg", b"", "not a picture"),
        ("page.png", b"<html>", "not a picture"),
        ("script.eps", b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not a picture"),
        ("half.jpg", whole[: len(whole) * 3 // 4], "damaged"),
        ("bomb.png", saved(Image.new("1", (9000, 9000))), "Scale it down"),
        ("thread.png", saved(Image.new("1", (60000, 1))), "too narrow"),
        ("text.npy", b"1,2,3", "numpy.save"),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            Input.of(tmp_path / name).decoded(MANIFEST)


def test_folders_give_their_pictures_in_order(tmp_path):
    for name in ("b.JPG", "a.npy", "notes.txt", "._b.JPG", "sub/c.Png", ".cache/d.png", "none/e.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = find_inputs([tmp_path, tmp_path / "missing.jpg"])
    assert [path.name for path in found] == ["a.npy", "b.JPG", "c.Png", "missing.jpg"]
    with pytest.raises(InputError, match="holds no pictures"):
        find_inputs([tmp_path / "none"])


def test_arrays_as_people_save_them(tmp_path):
    def read(array):
        np.save(tmp_path / "x.npy", array)
        return Input.of(tmp_path / "x.npy").decoded(MANIFEST).model_input(MANIFEST)[0]

    wanted = RECIPE.normalise(RECIPE.pixels(picture()))
    for array in (wanted, wanted[0], wanted.astype(float), wanted.astype(">f4"), np.asfortranarray(wanted), picture()):
        np.testing.assert_array_equal(read(array), wanted, strict=True)
    for array in (wanted[0, 0], wanted.astype(np.int64)):
        with pytest.raises(InputError, match="takes 1x3x32x32 float32"):
            read(array)
    with pytest.raises(InputError, match="not a NumPy array of numbers"):
        read(np.array([{}], object))


def test_a_picture_needs_a_preprocessing():
    with pytest.raises(InputError, match="does not say how to prepare a picture"):
        Input.of(picture()).decoded(dataclasses.replace(MANIFEST, preprocessing=None))


def test_made_up_pictures_are_smooth_and_follow_the_seed():
    first, again, other = (Input.made_up(MANIFEST, seed).pixels.astype(float) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and np.abs(first - other).mean() > 20
    assert np.corrcoef(first[1:].ravel(), first[:-1].ravel())[0, 1] > 0.8


@pytest.mark.parametrize("side", [16, 230, 236, 240, 700])
@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg_files_end_to_end_are_frames_wherever_the_decoders_last_block_ends(side, progressive):
    noise = np.random.default_rng(side).integers(0, 256, (side, side, 3), np.uint8)
    Image.fromarray(noise).save(file := io.BytesIO(), "JPEG", quality=95, progressive=progressive)
    assert [len(open_frames(count * file.getvalue(), 9)) for count in (1, 2, 3)] == [1, 2, 3]
