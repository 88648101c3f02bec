"""read_table gives the clean table for untidy files, and speaks up about ambiguous ones."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pyestim.support.errors import ArgumentError, DataError, PyestimWarning
from pyestim.tables import delimited, read_table, workbook

NUMBERS = "time,conc,temp\n0,0.5,-3.25\n10,,1250.5\n20,0.125,7.5\n"
LABELLED = "run,time,conc\nA,0,0.5\nB,10,\nC,20,-1250.5\n"
PAIRS = "time,conc\n0,0.5\n10,\n20,1250.5\n"


def assert_same(frame, text):
    assert_frame_equal(
        frame, pd.read_csv(io.StringIO(text)), rtol=1e-15, atol=0, check_index_type=True
    )


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def marked(text, marker="NA"):
    return text.replace(",,", f",{marker},").replace(",\n", f",{marker}\n")


def each_cell(text, change):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in text.splitlines())


def german(text):
    return text.replace(",", ";").replace(".", ",")


VARIANTS = {
    "clean": lambda t: t,
    **{
        encoding: lambda t, encoding=encoding: t.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")
    },
    **{
        f"missing {marker}": lambda t, marker=marker: marked(t, marker)
        for marker in ("n.d.", "NA", "-", "#N/A", "—", "ND")
    },
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last newline": lambda t: t.rstrip(),
    "dos ending": lambda t: t + "\x1a",
    "tabs": lambda t: t.replace(",", "\t"),
    "pipes": lambda t: t.replace(",", "|"),
    "spaces": lambda t: marked(t).replace(",", " "),
    "aligned": lambda t: each_cell(marked(t), "{:>12}".format).replace(",", ""),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": german,
    "decimal commas and tabs": lambda t: german(t).replace(";", "\t"),
    "decimal commas and spaces": lambda t: german(marked(t)).replace(";", " "),
    "decimal commas in quotes": lambda t: each_cell(t, lambda c: f'"{c}"'.replace(".", ",")),
    "declared separator": lambda t: "sep=;\n" + german(t),
    "quoted": lambda t: each_cell(t, '"{}"'.format),
    "protected from excel": lambda t: each_cell(t, '="{}"'.format),
    "stray spaces": lambda t: each_cell(t, " {} ".format),
    "non-breaking spaces": lambda t: each_cell(t, "\xa0{}\xa0".format),
    "trailing separators": lambda t: t.replace("\n", ",,\n"),
    "trailing separators in data": lambda t: t.replace("5\n", "5,\n"),
    "leading separators": lambda t: "".join("," + line for line in t.splitlines(True)),
    "short rows": lambda t: t.replace(",\n", "\n"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n,,\n"),
    "title": lambda t: "Batch reactor 3\n" + t,
    "padded title": lambda t: "Batch reactor 3,,\n,,\n" + t,
    "title over spaces": lambda t: "Run 3 of May 2024\n" + marked(t).replace(",", " "),
    "title over semicolons": lambda t: "Reactor 3, Lab 2, 25 °C\n" + german(t),
    "comments": lambda t: '# a,"b,2\n' + t.replace("5\n", "5\n# checked, ok\n", 1) + "// end\n",
    "commented header": lambda t: "# made by numpy\n# " + marked(t).replace(",", " "),
    "rule": lambda t: t.replace("\n", "\n----------\n", 1),
    "code fence": lambda t: f"```csv\n{t}```\n",
    "footer": lambda t: t + "End of report\n",
    "footer after a gap": lambda t: t + "\nExported 2024-05-01\nOK\n",
    "unicode minus": lambda t: t.replace("-", "−"),
    "fortran": lambda t: t.replace("0.5\n", "0.5D+00\n").replace(",0.5,", ",5.0d-1,"),
    "power of ten": lambda t: t.replace("1250.5", "1.2505×10³"),
    "thousands comma": lambda t: t.replace(",", "\t").replace("1250", "1,250"),
    "thousands point": lambda t: german(t).replace("1250", "1.250"),
    "thousands space": lambda t: german(t).replace("1250", "1\u202f250"),
    "thousands apostrophe": lambda t: t.replace("1250", "1'250"),
    "workbook of text": lambda t: xlsx(data=[line.split(",") for line in t.splitlines()]),
    "workbook with margins": lambda t: xlsx(
        notes=[["Measured by Jane"]],
        data=[[None, "Title"], [], *([None, *line.split(";")] for line in german(t).splitlines())],
    ),
}


@pytest.mark.parametrize("clean", [NUMBERS, LABELLED, PAIRS], ids=["numbers", "labels", "pairs"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_gives_the_clean_table(read, clean, variant):
    frame = read(VARIANTS[variant](clean))
    assert_same(frame, clean)
    assert frame.attrs["units"] == {}


@pytest.mark.parametrize(
    "text",
    [
        "y\n1.234\n2.345\n",
        "flow rate\n1\n2\n",
        "t,y\n1,234\n2,345\n",
        "t,y\n1,2\n",
        "m,V\n1,2\n3,4\n",
        "y,y,y.1,y\n1,2,3,4\n5,6,7,8\n",
        ",y\n0,1.5\n1,2.5\n",
        "time,400,450\n0,0.1,0.2\n1,0.3,0.4\n",
        "run,y\nRun 1,5\nRun 2,6\n",
        "run,y\nA,1\nB: hot,2\n",
        "ion,y\nNa,1\nNd,2\nK,3\n",
        "well,y\n1D2,1\n2D3,2\n",
        "#,y\n1,2\n3,4\n",
        "% conversion,y\n1,2\n3,4\n",
        "run,y\n#1,2\n#2,4\n",
        "level,y\n+,1\n-,2\n",
        "ok,y\nTrue,inf\nFalse,-inf\n",
        't,y,note\n1,2,"a, b"\n3,4,"two\nlines"\n5,6,c;d\n',
        "t,y,note\n1,2,\n3,4,\n5,6,leak\n",
        "t,y,z\n1,2,\n3,4,\n",
        "when,y\n2024-05-01 12:00:00,1\n2024-05-01 13:00:00,2\n",
        "day,clock,y\n01.02.2024,12:00,1\n02.02.2024,13:00,2\n",
        "a,b\nred,green\nblue,black\n",
        "run,y\nA,NA\nB,1\nC,NA\n",
    ],
)
def test_clean_file_matches_pandas(read, text):
    assert_same(read(text), text)


def test_floats_round_trip(read):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(700, 2)) * 10.0 ** rng.integers(-300, 300, size=(700, 2))
    frame = pd.DataFrame(values, columns=["a", "b"])
    assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("y\n1,5\n2,25\n", "y\n1.5\n2.25\n"),
        ("t;y\n0,5;1,234\n1,5;2,345\n", "t,y\n0.5,1.234\n1.5,2.345\n"),
        ("t, s;c, M\n0,5;1,5\n1,5;2,5\n", '"t, s","c, M"\n0.5,1.5\n1.5,2.5\n'),
        ("t (s) c (mol/L)\n1 2\n3 4\n", "t (s),c (mol/L)\n1,2\n3,4\n"),
        ("run name   flow rate\nRun A   2\nRun B   4\n", "run name,flow rate\nRun A,2\nRun B,4\n"),
        ("t y\n1 0.1234-100\n2 1D+2\n", "t,y\n1,0.1234e-100\n2,100\n"),
        ("# time temp\n0 298.15\n10 310.25\n", "time,temp\n0,298.15\n10,310.25\n"),
        ("# time temp\n5 298\n10 310\n", "time,temp\n5,298\n10,310\n"),
        ("time temp\n5 298.15\n10 310.25\n", "time,temp\n5,298.15\n10,310.25\n"),
        ("# t T y\n0 298.15  1\n10 310.25  2\n", "t,T,y\n0,298.15,1\n10,310.25,2\n"),
    ],
)
def test_other_spellings(read, text, clean):
    assert_same(read(text), clean)


@pytest.mark.parametrize("title", ["", "Batch 3\n", "Batch 3,,\n\n"])
@pytest.mark.parametrize(
    ("row", "units"),
    [
        ("min,mol/L,°C", {"time": "min", "conc": "mol/L", "temp": "°C"}),
        ("[h],[-],(K)", {"time": "h", "conc": "-", "temp": "K"}),
        ("s,,", {"time": "s"}),
        ("s,1,K", {"time": "s", "conc": "1", "temp": "K"}),
        ("%,-,K", {"time": "%", "conc": "-", "temp": "K"}),
    ],
)
def test_units_row(read, title, row, units):
    frame = read(title + NUMBERS.replace("\n", f"\n{row}\n", 1))
    assert_same(frame, NUMBERS)
    assert frame.attrs["units"] == units


@pytest.mark.parametrize("row", ["-,-", "n.d.,n.d.", "#N/A,NA"])
def test_missing_first_row_is_data(read, row):
    frame = read(f"t,y\n{row}\n1,2\n")
    assert_same(frame, "t,y\nNA,NA\n1,2\n")
    assert frame.attrs["units"] == {}


@pytest.mark.parametrize(
    ("text", "message", "options", "clean"),
    [
        ("t;y\n1;1,234\n", "line 2, column 2.*decimal=", {"decimal": ","}, "t,y\n1,1.234"),
        ('t,y\n0.5,"1,234"\n', "'1,234'.*decimal=", {"decimal": "."}, "t,y\n0.5,1234"),
        ("t;y\n1;1.234\n", "'1.234'.*decimal=", {"decimal": ","}, "t,y\n1,1234"),
        ("t;y\n0,5;1.234\n", "'1.234'.*decimal=", {"decimal": ","}, "t,y\n0.5,1234"),
        ("t,y\n0,<0.01\n1,2\n", "line 2.*na_values", {"na_values": "<0.01"}, "t,y\n0,\n1,2"),
        ("y\n<0.01\n2\n", "line 2.*na_values", {"na_values": "<0.01"}, "y\nNA\n2"),
        ("t,y\n0,BDL\n1,2\n", "line 2.*na_values", {"na_values": "BDL"}, "t,y\n0,\n1,2"),
        ("t,y\nOL,OL\n1,2\n", "line 2.*na_values", {"na_values": "OL"}, "t,y\n,\n1,2"),
        ("t,y\n1,2\n2,bad\n", "line 3.*na_values", {"na_values": ["bad"]}, "t,y\n1,2\n2,"),
        ("r,y\nA,1\nB,bad\nC,2\n", "line 3", {"na_values": "bad"}, "r,y\nA,1\nB,\nC,2"),
        ("r,y\nA,1\nB,bad\n", "line 3", {"na_values": "bad"}, "r,y\nA,1\nB,"),
        ("r,y\nA,bad\nB,1\n", "line 2", {"na_values": "bad"}, "r,y\nA,\nB,1"),
        ("r,y\n1,1\n2,2\n2b,3\n", "line 4.*dtype", {"dtype": {"r": str}}, "r,y\n1,1\n2,2\n2b,3"),
        ("t,y\n1,2\n\nu,v\n3,4\n", "line 4.*skipfooter=2", {"skipfooter": 2}, "t,y\n1,2"),
    ],
)
def test_ambiguity_names_the_argument_that_settles_it(read, text, message, options, clean):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read(text)
    assert_same(read(text, **options), clean)


@pytest.mark.parametrize(
    ("text", "message", "options", "clean"),
    [
        (PAIRS + "Mean,3\n", "line 5.*skipfooter=1", {"skipfooter": 1}, PAIRS),
        (LABELLED + "Total,30,2\n", "line 5.*skipfooter=1", {"skipfooter": 1}, LABELLED),
        (PAIRS + "overnight,\nlater,0.9\n", "line 6.*skipfooter=2", {"skipfooter": 2}, PAIRS),
        (NUMBERS + "overnight,,0.98\n", "line 5.*skipfooter=1", {"skipfooter": 1}, NUMBERS),
        (NUMBERS + "30;0.1;8\n", "line 5.*skipfooter=1", {"skipfooter": 1}, NUMBERS),
        ("By,Jane\nFlow,2.5\nGain,3\n\n" + PAIRS, "line 2.*1 more", {"skiprows": 4}, PAIRS),
        ("Setting:,1\n" * 40 + NUMBERS, "39 more.*skiprows=40", {"skiprows": 40}, NUMBERS),
        ("t,y\n1,2\n#2,9\n3,4\n", "line 3.*comment='#'", {"comment": "#"}, "t,y\n1,2\n3,4\n"),
        ("t y\n1 2\n// 2 9\n3 4\n", "comment='//'", {"comment": "//"}, "t,y\n1,2\n3,4\n"),
        ("y\n1 234\n2 345\n", "one number.*sep=", {"sep": ";"}, "y\n1234\n2345\n"),
        ("r,y\n1.1,2\n1.10,3\n", "line 3.*'1.1'.*dtype", {"decimal": "."}, "r,y\n1.1,2\n1.1,3"),
        ("y z\n987\n1 234\n2 345\n", "one number", {"sep": ";"}, "y z\n987\n1234\n2345\n"),
        ("r;y\n1,1;2\n1,10;3\n", "line 3.*dtype", {"decimal": ","}, "r,y\n1.1,2\n1.1,3"),
        ("T = 298\nFlow 2.5 L/min\n" + PAIRS, "line 1.*1 more", {"skiprows": 2}, PAIRS),
        ("t,x,T\ns,K\n0,1,300\n", "fewer cells", {"header": [0, 1]}, "t,x,T\n0,1,300\n"),
        ("Batch,Jane\n" + PAIRS, "skiprows=1", {"skiprows": 1}, PAIRS),
        ("r,y\n1A,1\n2B,2\n3,3\n", "dtype", {"dtype": {"r": str}}, "r,y\n1A,1\n2B,2\n3,3\n"),
        ("t,y\n1,5%\n2,7%\n", "dtype", {"dtype": {"y": str}}, "t,y\n1,5%\n2,7%\n"),
    ],
)
def test_a_guess_warns_until_it_is_confirmed(read, text, message, options, clean):
    with pytest.warns(PyestimWarning, match=message):
        assert_same(read(text), clean)
    assert_same(read(text, **options), clean)


@pytest.mark.parametrize("label", ["#1a", "% conversion", "// b"])
def test_a_label_that_looks_like_a_comment(read, label):
    text = f"name,t,y\n{label},0,1.5\nS2,0,1.0\nS3,10,0.5\n"
    with pytest.warns(PyestimWarning, match="line 2.*comment=''"):
        assert len(read(text)) == 2
    assert_same(read(text, comment=""), text)


def test_any_comment_mark(read):
    assert_same(read("#id,y\n#a,1\n#b,2\n", comment=""), "#id,y\n#a,1\n#b,2\n")
    assert_same(read('; a "b 1\nt;y\n1;2\n;2;9\n3;4\n', comment=";"), "t,y\n1,2\n3,4\n")
    assert_same(read(xlsx(a=[["t", "y"], ["*2", 9], [3, 4]]), comment="*"), "t,y\n3,4\n")


@pytest.mark.parametrize(
    ("heading", "header"),
    [
        ("time,conc,temp\nmin,mol/L,K\n,Avg,Min\n", [0, 1, 2]),
        ("time,conc,temp\nmin,mol/L,K\nclock,UV,probe\n,Phenol,Bath\n", [0, 1, 3]),
        ("time,conc,temp\nmin,mol/L,K\n\nAI0,AI1,AI2\n", [0, 1, 2]),
        ("time,conc,temp\n,UV,probe\nmin,mol/L,K\n", [0, 2]),
        ("Logger,A,B,C,D\ntime,conc,temp\nmin,mol/L,K\n,Smp,Smp\n", [1, 2, 3]),
    ],
)
def test_stacked_headings(read, heading, header):
    text = heading + NUMBERS.split("\n", 1)[1]
    with pytest.warns(PyestimWarning, match=re.escape(f"header={header}")):
        guessed = read(text)
    for frame in (guessed, read(text, header=header)):
        assert_same(frame, NUMBERS)
        assert frame.attrs["units"] == {"time": "min", "conc": "mol/L", "temp": "K"}


def test_too_few_units_between_spaces_are_not_shifted(read):
    with pytest.warns(PyestimWarning, match="2 units for 3 columns"):
        frame = read("n   t    T\n  [s]  [K]\n0 0.5  300\n1 1.5  310\n")
    assert_same(frame, "n,t,T\n0,0.5,300\n1,1.5,310\n")
    assert frame.attrs["units"] == {}


@pytest.mark.parametrize("style", ["h:mm:ss", "[h]:mm", "mm:ss", "d hh:mm"])
def test_workbook_durations_pass_a_day(read, style):
    book = openpyxl.Workbook()
    for row in (["age", "y"], [0.25, 1], [1.25, 2], [70.5, 3]):
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = style
    book.save(stream := io.BytesIO())
    ages = pd.to_timedelta(read(stream.getvalue())["age"])
    assert (ages / pd.Timedelta(days=1)).tolist() == [0.25, 1.25, 70.5]


def test_a_wide_table(read):
    values = np.random.default_rng(0).normal(size=(40, 900)).round(4)
    frame = pd.DataFrame(values).add_prefix("nm")
    assert_frame_equal(read("Spectra\n" + frame.to_csv(index=False, sep="\t")), frame)


@pytest.mark.parametrize("sep", [",", " "])
def test_the_size_limit_comes_before_any_guess(read, monkeypatch, sep):
    monkeypatch.setattr(delimited, "MAX_CELLS", 100)
    monkeypatch.delattr(delimited, "_find_separator")
    with pytest.raises(DataError, match="too large"):
        read((sep.join(["1.5"] * 50) + "\n") * 3)


def test_repeated_header(read):
    with pytest.warns(PyestimWarning, match="line 3 repeats the header"):
        assert_same(read("t,y\n1,2\nt,y\n3,4\n"), "t,y\n1,2\n3,4\n")


def test_no_header(read):
    with pytest.warns(PyestimWarning, match="header=None"):
        frame = read("1,2.5\n3,4.5\n")
    assert frame.to_dict("list") == {0: [1, 3], 1: [2.5, 4.5]}
    assert_frame_equal(read("1,2.5\n3,4.5\n", header=None), frame)
    assert list(read("1,2.5\n3,4.5\n", header=0)) == ["1", "2.5"]


def test_units_below_names_that_are_wider_than_the_data(read):
    frame = read("t,y,note\ns,K\n1,2\n3,4\n")
    assert_same(frame, "t,y,note\n1,2,\n3,4,\n")
    assert frame.attrs["units"] == {"t": "s", "y": "K"}


def test_labels_that_are_sometimes_numbers_lose_no_rows(read):
    text = "run,t,y\n" + "".join(f"R{i},{i},2\n" for i in range(20)) + "7,1,2\n8,1,2\n9,1,2\n"
    with pytest.warns(PyestimWarning, match="kept as text"):
        assert_same(read(text), text)


@pytest.mark.parametrize("units", ["min K", "# min K"])
def test_units_below_commented_names(read, units):
    frame = read(f"# t y\n{units}\n1 2\n3 4\n")
    assert_same(frame, "t,y\n1,2\n3,4\n")
    assert frame.attrs["units"] == {"t": "min", "y": "K"}


def test_stated_units_row(read):
    frame = read("t,y\nshifts,drums\n1,2\n", header=[0, 1])
    assert frame.attrs["units"] == {"t": "shifts", "y": "drums"}


def test_numeric_missing_marker(read):
    assert_same(read("t;y\n1;-999,0\n2;0,5\n", na_values=-999), "t,y\n1,\n2,0.5\n")


def test_unit_signs_in_a_code_page_need_no_argument(read):
    text = "T (°C),c (µg/m³)\n1,2\n"
    assert_same(read(text.encode("cp1252")), text)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("Größe,Durée", "cp1252"), ("Время реакции,Концентрация раствора", "cp1251")],
)
def test_letters_in_a_code_page_warn(read, names, encoding):
    text = f"{names}\n1,2\n"
    with pytest.warns(PyestimWarning, match=f"line 1.*encoding='{encoding}'"):
        assert_same(read(text.encode(encoding)), text)
    assert_same(read(text.encode(encoding), encoding=encoding), text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("\n \n# nothing\n", "no data"),
        ("t,y\n", "no data"),
        (bytes(range(256)) * 4, "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("<html><table></table></html>", "HTML"),
        ('t,y\n1,2\n3,"4\n5,6\n', "line 3: a quotation mark"),
        ("t,y\n1,2\n3,4,5\n6,7\n", "line 3.*3 cells"),
        ("t,y\n1,5,2,5\n2,5,3,5\n", "line 2.*4 cells"),
        ("t y z\n1 2 3\n4 5\n6 7 8\n", "line 3.*which is missing"),
        ("t;y\n1;0.5\n2;0,7\n", "line 3.*decimal mark"),
        ("t,y\n1,<0.01\n2,<0.01\n", "line 2.*na_values"),
        ("y\nBDL\n1\n2\n", "line 2.*header=0"),
        ("T (°C),c (µM)\n1,2\n".encode() + b"3,4\xff\n", "line 3.*0xff"),
        ("1,5\n2,5\n", "one number or two.*sep="),
        (xlsx(a=[]), "no data"),
        (xlsx(a=[["t", "y"], [1, "=A2*2"]]), "sheet 'a', cell B2.*without its result"),
        (xlsx(a=[["t", "y"], [1, 2], [2, "#DIV/0!"]]), "cell B3.*na_values"),
        (xlsx(a=[["t", "y"], [1, 2.5], [2, datetime.date(2024, 5, 1)]]), "cell B3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_unusable_file(read, content, message):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read(content)


def test_absent_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_byte_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(DataError, match="50 MB"):
        read_table(tmp_path / "big.csv")


@pytest.mark.parametrize("content", [NUMBERS, xlsx(a=[[1, 2, 3]] * 3)], ids=["text", "xlsx"])
def test_cell_limit(read, monkeypatch, content):
    monkeypatch.setattr(delimited, "MAX_CELLS", 8)
    monkeypatch.setattr(workbook, "MAX_CELLS", 8)
    with pytest.raises(DataError, match="too large"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"header": True},
        {"header": 99},
        {"header": [1, 0]},
        {"comment": 1},
        {"skiprows": -1},
        {"skipfooter": 1.5},
        {"dtype": {"time": float}},
        {"dtype": {"tme": str}},
        {"na_values": {"time": 0}},
        {"sheet_name": "a"},
    ],
)
def test_invalid_argument(read, options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        read(NUMBERS, **options)


def test_several_sheets(read):
    book = xlsx(first=[["t"], [1]], second=[["y"], [2]])
    with pytest.raises(DataError, match=r"first, second.*sheet_name="):
        read(book)
    assert_same(read(book, sheet_name="second"), "y\n2\n")
    assert_same(read(book, sheet_name=0), "t\n1\n")
    with pytest.raises(ArgumentError, match="Did you mean 'second'"):
        read(book, sheet_name="secnod")


def test_stored_numbers_ignore_the_decimal_mark(read):
    book = xlsx(a=[["t", "y"], [1, 1.234], [2, "2,5"]])
    assert_same(read(book), "t,y\n1,1.234\n2,2.5\n")


def test_workbook_dates_are_iso_text(read):
    day, hours = datetime.date(2024, 5, 1), datetime.timedelta(hours=30)
    book = xlsx(a=[["day", "at", "age", "y"], [day, datetime.datetime(2024, 5, 1), hours, 1]])
    assert_same(read(book), "day,at,age,y\n2024-05-01,2024-05-01 00:00:00,30:00:00,1\n")


def test_formula_with_a_saved_result(read):
    saved = io.BytesIO()
    original = zipfile.ZipFile(io.BytesIO(xlsx(a=[["t", "y"], [3, "=A2*2"]])))
    with original, zipfile.ZipFile(saved, "w") as copy:
        for name in original.namelist():
            part = original.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            copy.writestr(name, part.replace(b"<v></v>", b"<v>6</v>"))
    assert_same(read(saved.getvalue()), "t,y\n3,6\n")
