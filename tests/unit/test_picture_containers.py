"""Picture files as they travel: the same pixels the same way up, and nothing else."""

import io

import numpy as np
import pytest
from calibration_cases import picture_file
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, PngImagePlugin

from splitwire.base import InputError
from splitwire.payloads.codecs.containers import bare_file, bare_orientation, header_of, is_plain
from splitwire.stages.picture_files import open_image

SIZE = (30, 24)
JPEG = picture_file(0, SIZE, "JPEG")


def assert_travels_bare(file, orientation=1):
    bare = bare_file(file)
    assert b"secret" in file and b"secret" not in bare and is_plain(bare)
    assert np.array_equal(open_image(bare), open_image(file))
    assert (header_of(file)[1:3], bare_orientation(bare)) == (SIZE, orientation)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("image_format", ["JPEG", "PNG"])
def test_only_the_orientation_is_kept(image_format, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Artist] = "a secret"
    exif[ExifTags.Base.Orientation] = orientation
    assert_travels_bare(picture_file(0, SIZE, image_format, exif=exif), orientation)


def test_an_orientation_in_xmp_is_kept_too():
    xmp = '<x:xmpmeta secret="1"><rdf:Description tiff:Orientation="6"/></x:xmpmeta>'
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp)
    assert_travels_bare(picture_file(0, SIZE, "PNG", pnginfo=text), 6)
    assert_travels_bare(picture_file(0, SIZE, "JPEG", xmp=xmp.encode()), 6)


def test_metadata_between_scans_and_after_the_end_stays_behind():
    file = picture_file(0, SIZE, "JPEG", progressive=True)
    last_scan = file.rindex(b"\xff\xda")
    assert_travels_bare(file[:last_scan] + b"\xff\xfe\x00\x08secret" + file[last_scan:])
    assert_travels_bare(JPEG + b"a secret film")
    assert_travels_bare(picture_file(0, SIZE) + b"a secret film")


def test_a_phones_second_view_stays_behind():
    file = io.BytesIO()
    first = Image.open(io.BytesIO(JPEG))
    first.save(file, "MPO", save_all=True, append_images=[first.rotate(180)], comment="secret")
    assert_travels_bare(file.getvalue())
    assert len(bare_file(file.getvalue())) < 0.6 * len(file.getvalue())


@pytest.mark.parametrize("options", [{"lossless": True}, {"quality": 50}])
def test_a_simple_webp_file_goes_as_it_is(options):
    file = picture_file(0, SIZE, "WEBP", **options)
    assert header_of(file) == (len(file), *SIZE, False) and bare_file(file) == file and bare_orientation(file) == 1


@pytest.mark.parametrize("file", [JPEG + JPEG, JPEG[:-40]], ids=["two frames", "cut short"])
def test_what_is_not_one_whole_picture_is_not_sent(file):
    with pytest.raises(InputError, match="not one whole"):
        bare_file(file)


def test_other_files_have_no_header():
    moving = picture_file(0, SIZE, save_all=True, append_images=[Image.new("RGB", SIZE)])
    described = picture_file(0, SIZE, "WEBP", exif=b"Exif\0\0secret")
    others = [picture_file(0, SIZE, "GIF"), picture_file(0, SIZE, "BMP"), moving, described, b"", b"\xff\xd8"]
    assert list(map(header_of, others)) == [None] * 6


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from([JPEG, picture_file(0, SIZE), picture_file(0, SIZE, "WEBP")]), st.data())
def test_a_damaged_file_is_refused_or_made_no_larger(file, data):
    place = data.draw(st.integers(0, min(len(file) - 1, 700)))
    damaged = file[:place] + data.draw(st.binary(max_size=4)) + file[place + data.draw(st.sampled_from([1, 4, 9999])) :]
    if header_of(damaged) is not None:
        try:
            assert len(bare_file(damaged)) <= len(damaged)
        except InputError as error:
            assert "resized pixels" in str(error)
