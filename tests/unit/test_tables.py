import math

import pytest

from splitwire.base.errors import InputError
from splitwire.base.tables import parse_table
from splitwire.base.text import read_text

CLEAN = "Name,Work,Size (kB)\nconv é,1500.5,2\nfc,0.25,3\n"


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return parse_table(read_text(path, options.pop("encoding", None)), str(path), **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "My layers,,\nExported,2024,\n,,\n" + CLEAN + ",,\n\n",
        "# made by a script\n" + CLEAN + "# the end\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1500.5", '"1,500.5"'),
        CLEAN.replace(",", ";").replace("1500.5", "1.500,5").replace("0.25", "0,25"),
        CLEAN.replace("1500.5", "1\u202f500.5").replace("0.25", "2.5E-1"),
        CLEAN.replace("Size (kB)\n", "Size\n,-,kB\n"),
        CLEAN.replace("fc", "Name,Work,Size (kB)\nfc"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(table, content):
    read = table(content)
    assert read.texts(read.find("name")) == ["conv é", "fc"]
    assert read.numbers(read.find("flops", "WORK")).tolist() == [1500.5, 0.25]
    assert read.numbers(read.find("size_kb")).tolist() == [2, 3]


@pytest.mark.parametrize(
    "content", ["0 1.5\n1 2\n", "0\t1.5\n1   2\n", "0 1,5\n1 2\n", "0, 1.5\n1, 2\n", "A drive to work\n0 1.5\n1 2\n"]
)
def test_a_table_needs_no_header(table, content):
    read = table(content)
    assert (read.header, read.numbers(0).tolist(), read.numbers(1).tolist()) == ((), [0, 1], [1.5, 2])


def test_dates_with_spaces_do_not_hide_the_commas(table):
    read = table("when,value\n01.03.2024 10:16:30,5.5\n01.03.2024 10:16:31,6\n")
    assert read.numbers(1).tolist() == [5.5, 6]


def test_missing_values_are_nan_and_lines_are_those_of_the_file(table):
    read = table("a,b\n\n1,-\n2,N/A\n3\n4,5\n")
    assert [math.isnan(value) for value in read.numbers(1)] == [True, True, True, False]
    assert read.line(3) == 6


def test_a_number_that_reads_two_ways_needs_the_option_or_another_number(table):
    with pytest.raises(InputError, match=r"line 2, column 'b'.*1,234.*decimal"):
        table("a;b\n1;1,234\n").numbers(1)
    assert table("a;b\n1;1,234\n", decimal=".").numbers(1)[0] == 1234
    assert table("a;b\n0,5;1,234\n").numbers(1)[0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\nabout 3,4\n", "line 3, column 'a': 'about 3'"),
        ("a,b\n1,2\n1e999,4\n", "line 3.*finite"),
        ("inf 1\n1 2\n2 3\n", "line 1, column 1"),
        ("a,b\n1,2\n3,4,5\n", "line 3: 3 cells"),
        ("\n\n", "empty"),
        ("a,b\n", "no rows"),
        (b"PK\x03\x04\x00\x00" + b"x" * 50, "export it as CSV"),
    ],
)
def test_bad_tables_are_refused_with_the_place(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content).numbers(0)
