"""CSV files, read back by the csv module and by pandas."""

import csv
import sys
from dataclasses import replace

import cftime
import numpy as np
import pandas as pd
import pytest
from exporting import along, exported, noise, part_of

import streamsor
from streamsor.common.labels import Coordinate, Labels
from streamsor.results.exports import cells
from streamsor.results.labelled import labelled_part
from streamsor.results.record import backing_of


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file, strict=True))


def fitted(values, labels, **options):
    result = streamsor.svd(values, 2, **options)
    return replace(result, _backing=replace(backing_of(result), labels=labels))


def test_the_parts_of_a_table(tmp_path):
    coords = {
        "time": along(0, 31 * np.arange(6), units="days since 1999-12-01"),
        "site": along(0, list("abcdef")),
        "gene": along(1, ["CD4", "a,b", "IL2"]),
    }
    values, path = noise((6, 3), "f8"), tmp_path / "a.csv"
    result = fitted(values, Labels(dims=("time", "gene"), coords=coords), center=True)

    def read(name):
        assert not exported(labelled_part(result, name), path)
        return pd.read_csv(path, index_col=0)

    scores = read("scores")
    assert path.read_text().startswith("time,site,mode_1,mode_2\n1999-12-01,a,")
    assert list(scores.index[1:3]) == ["2000-01-01", "2000-02-01"]
    np.testing.assert_allclose(scores[["mode_1", "mode_2"]], result.U * result.s, rtol=1e-12)
    components = read("components")
    assert list(components.index) == ["CD4", "a,b", "IL2"] and components.index.name == "gene"
    np.testing.assert_allclose(components, result.Vt.T, rtol=1e-12)
    assert read("singular_values")["singular_value"].to_dict() == pytest.approx(
        dict(enumerate(result.s, 1))
    )
    np.testing.assert_allclose(read("mean")["mean"], result.mean, rtol=1e-12)
    assert list(read("low_rank")) == ["site", "CD4", "a,b", "IL2"]


def test_a_grid_s_components_have_a_row_for_each_point(tmp_path):
    values, depth = noise((6, 2, 3), "f4"), np.arange(6).reshape(3, 2)
    values[:, 0, 1] = np.nan
    coords = {"lat": along(1, [-10.5, 20]), "depth": Coordinate(axes=(2, 1), values=depth)}
    result = fitted(values, Labels(dims=("time", "lat", "x"), coords=coords))
    exported(labelled_part(result, "components"), tmp_path / "a.csv")
    assert rows_of(tmp_path / "a.csv")[2] == ["-10.5", "1", "2", "", ""]
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["lat", "x", "depth", "mode_1", "mode_2"]
    assert list(table["depth"]) == list(depth.T.flat)
    np.testing.assert_array_equal(table[["mode_1", "mode_2"]].astype("f4"), result.Vt.T)


@pytest.mark.parametrize("table", ["small", "large", "large without pyarrow"])
@pytest.mark.parametrize("dtype", ["?", "i8", "u8", "f2", "f4", ">f8", "c8"])
def test_numbers_read_back_exactly(dtype, table, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_LARGE_TABLE", np.inf if table == "small" else 0)
    if "without" in table:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    values = noise((3, 7, 400), dtype)
    if values.dtype.kind == "f":  # every pattern of bits, so NaN and the extremes too
        values = noise(values.shape, f"u{values.itemsize}").view(dtype).copy()
        values[0, :3, 0] = np.nan, np.inf, -np.inf
    exported(part_of(values, frame_axes=(2, 0)), tmp_path / "a.csv", memory=10**6)
    header, *rows = rows_of(tmp_path / "a.csv")
    assert [row[:2] for row in rows] == [[str(i), str(j)] for i in range(400) for j in range(3)]
    assert not any("nan" in row for row in rows)
    number = int if values.dtype.kind in "biu" else float
    found = [[number(cell or "nan") for cell in row[2:]] for row in rows]
    if dtype == "c8":
        assert header[2:4] == ["column_0_real", "column_0_imag"]
    found = np.array(found, "f4").view("c8") if dtype == "c8" else np.array(found, dtype)
    np.testing.assert_array_equal(found, values.transpose(2, 0, 1).reshape(-1, 7))


GUARDED = [
    *(
        "=1+1",
        "+A1",
        "-A1",
        "@SUM(A1)",
        "\tx",
        "\rx",
        "  =1",
        "\u00a0=1",
        "\n=1",
        "\uff1d1",
        "-1+1",
    ),
    *('=HYPERLINK("a","b")', "'quoted", "SEPT2", "March1", "2-Sep", "1-2", "3/4", "1E5", "007"),
    *("2310009E13", "1.10", "1234567890123456", "1,000", "5%", "-5\n=1"),
]
LEFT_ALONE = [
    *("CD4", "SEPTIN2", "MARCKS", "a=b", "12", "-5", "-0.25", "0", "2020-01-31", "x y ", ""),
    *('say "a"', "a,b", "a;b", "two\nlines", "cr\r\nlf", "gr\u00f6\u00dfe", "\u6e29\u5ea6", "ID"),
]


def test_names_stay_text(tmp_path):
    names = GUARDED + LEFT_ALONE
    coords = {"=row": along(0, names), "column": along(1, names)}
    values = -np.ones((len(names), len(names)))
    said = exported(part_of(values, dims=("=row", "column"), coords=coords), tmp_path / "a.csv")
    assert f"{2 * len(GUARDED) + 1} names" in said
    written = ["'" + name for name in GUARDED] + LEFT_ALONE
    header, *rows = rows_of(tmp_path / "a.csv")
    assert header == ["'=row", *written] and [row[0] for row in rows] == written
    assert {cell for row in rows for cell in row[1:]} == {"-1.0"}
    table = pd.read_csv(tmp_path / "a.csv", index_col=0, keep_default_na=False)
    assert list(table.index.str.removeprefix("'")) == names and (table.to_numpy() == -1).all()
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_name_that_is_no_unicode(tmp_path):
    part = part_of(np.ones((2, 1)), coords={"file": along(0, ["a\udcff", "b\0c"])})
    exported(part, tmp_path / "a.csv")
    assert [row[0] for row in rows_of(tmp_path / "a.csv")] == ["file", "a\\udcff", "b\\0c"]


def dates(tmp_path, values, **attrs):
    part = part_of(np.ones((len(values), 1)), coords={"time": along(0, values, **attrs)})
    said = exported(part, tmp_path / "a.csv")
    return [row[0] for row in rows_of(tmp_path / "a.csv")[1:]], said


@pytest.mark.parametrize(
    ("values", "units", "calendar", "usual"),
    [
        ([17067072.0, 17505000.5], "hours since 1-1-1 00:00:0.0", "gregorian", True),
        ([200000, 200001], "days since 1500-02-20", "standard", True),
        ([200000, 200001], "days since 1500-02-29", "standard", False),
        ([-400000, 1], "days since 1850-1-1 6:30", "proleptic_gregorian", True),
        ([0.25, 1e9], "seconds since 1970-01-01T00:00:00Z", "standard", True),
        ([-200000, 0], "days since 1850-01-01", "standard", False),
        ([0, 90], "minutes since 2000-01-01 00:00:00 -06:00", "standard", False),
        ([0, 425], "days since 2000-01-01", "noleap", False),
    ],
)
def test_dates_agree_with_cftime(values, units, calendar, usual, tmp_path, monkeypatch):
    wanted = [date.isoformat() for date in cftime.num2date(values, units, calendar)]
    if usual:
        monkeypatch.setitem(sys.modules, "cftime", None)
    found, said = dates(tmp_path, values, units=units, calendar=calendar)
    assert not said and list(map(np.datetime64, found)) == list(map(np.datetime64, wanted))


def test_dates_at_the_limits_of_their_dtype(tmp_path):
    units = "nanoseconds since 1970-01-01"
    assert dates(tmp_path, [10**18 + 1], units=units)[0] == ["2001-09-09T01:46:40.000000001"]
    found = dates(tmp_path, np.float32([1 / 24, np.nan]), units="days since 2000-01-01")[0]
    assert found == ["2000-01-01T01:00:00", ""]


def test_dates_that_cannot_be_decoded_stay_numbers(tmp_path, monkeypatch):
    found, said = dates(tmp_path, [0, 1], units="months since 2000-01-01")
    assert found == ["0", "1"] and "left in months since 2000-01-01" in said
    assert "left in days" in dates(tmp_path, [9.97e36], units="days since 2000-01-01")[1]
    assert dates(tmp_path, [59], units="days since 2000-01-01", calendar="360_day")[0] == [
        "2000-02-30T00:00:00"
    ]
