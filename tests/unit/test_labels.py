"""Class names, as people keep them."""

import pytest

from splitwire.base import InputError
from splitwire.models.labels import labels_from

NAMES = ("no", "crème brûlée", "007", "tench, Tinca tinca")
FILES = {
    "lines.txt": "no\ncrème brûlée \n007\ntench, Tinca tinca\n\n",
    "from-a-spreadsheet.csv": 'no\ncrème brûlée\n007\n"tench, Tinca tinca"',
    "labelmap.txt": "0  no\n1  crème brûlée\n2  007\n3  tench, Tinca tinca\n",
    "list.json": '["no", "crème brûlée", "007", "tench, Tinca tinca"]',
    "config.json": '{"id2label": {"1": "crème brûlée", "0": "no", "3": "tench, Tinca tinca", "2": "007"}, "size": 3}',
    "index.json": '{"0": ["n1", "no"], "1": ["n2", "crème brûlée"], '
    '"2": ["n3", "007"], "3": ["n4", "tench, Tinca tinca"]}',
    "class_to_idx.json": '{"no": 0, "007": 2, "crème brûlée": 1, "tench, Tinca tinca": 3}',
    "data.yaml": "path: C:\\data # where\nnames:\n  0: no\n  1: crème brûlée\n  2: 007\n  3: tench, Tinca tinca\n",
    "old.yml": "nc: 4\nnames: [no, crème brûlée,\n  007, 'tench, Tinca tinca']\n",
    "data.yaml.txt": "names:\n- no\n- crème brûlée\n- 007\n- tench, Tinca tinca\n",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")]
)
def test_every_form_reads_alike_however_it_was_saved(tmp_path, name, encoding, newline):
    (path := tmp_path / name).write_text(FILES[name], encoding, newline=newline)
    assert labels_from(path) == NAMES


def test_names_that_begin_with_numbers_stay_whole(tmp_path):
    (path := tmp_path / "coins.txt").write_text("1 euro\n2 euro\n")
    assert labels_from(path) == ("1 euro", "2 euro")


def test_a_number_that_is_left_out_shifts_nothing():
    assert labels_from({3: "car", 0: "person"}) == ("person", "class 1", "class 2", "car")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "\n", "holds no class names"),
        ("a.json", '["cat",', "not JSON"),
        ("a.json", "3", "no list of names"),
        ("a.json", '{"99999999": "cat"}', "Number them"),
        ("a.json", '[{"name": "cat"}]', "not text"),
        ("a.yaml", "names: [cat", "not YAML"),
        ("a.yaml", "nc: 3\ntrain: images", "no numbers"),
    ],
)
def test_a_file_without_names_is_refused(tmp_path, name, text, cause):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        labels_from(path)


def test_folders_that_are_named_by_numbers_keep_their_places():
    folders = sorted(map(str, range(12)))
    assert labels_from({name: place for place, name in enumerate(folders)}) == tuple(folders)
