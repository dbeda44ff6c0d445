"""One clean history, saved in combinations of every way that the reader claims to handle."""

import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchlattice import read_history

GERMAN = ["Januar", "Februar", "März"]
DATES = [
    *(
        lambda day, form=form: day.strftime(form)
        for form in [
            *["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d"],
            *["%Y%m%d", "%d%m%Y", "%y%m%d", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%d%b%Y"],
            *["%Y-%m-%d 16:00:00-05:00", "%Y-%m-%dT00:00:00.000Z", "%m/%d/%Y 4:00 PM", "%d.%m.%Y 23:59"],
        ]
    ),
    lambda day: f"{day.day}. {GERMAN[day.month - 1]} {day.year}",
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
    lambda day: str(int(day.timestamp())),
]
TEXT = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
WAYS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "format": st.sampled_from([*TEXT, "xlsx"]),
        "packing": st.sampled_from([None, "gzip", "zip"]),
        "separator": st.sampled_from(",;\t|"),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "marks": st.sampled_from(["_.", "_,", ",.", ".,", " ,", "\xa0,", "'."]),
        "date": st.sampled_from(DATES),
        "date_place": st.integers(0, 3),
        "gap": st.sampled_from(["", ".", "N/A", "-", "ND", "#N/A", "null"]),
        "extras": st.sets(
            st.sampled_from(
                [
                    *["percent", "title", "metadata", "units", "groups", "notes", "blank rows", "trailing"],
                    *["newest first", "text", "shouting", "long"],
                ]
            )
        ),
    }
)


def clean_history(seed):
    random = np.random.default_rng(seed)
    walks = random.normal(size=(45, 3)).cumsum(axis=0)
    table = pd.DataFrame(
        {
            "index level": (1000 + 20 * walks[:, 0]).round(2),
            "clôture": (1.5 + 0.01 * walks[:, 1]).round(4),
            "rate": (0.1 * walks[:, 2]).round(3),
        },
        pd.bdate_range("2021-01-04", periods=45, name="date").as_unit("ns"),
    )
    table.iloc[random.integers(45), random.integers(3)] = np.nan
    return table


def rows_of(table, way):
    extras = way["extras"]

    def number(value, name):
        if np.isnan(value):
            return way["gap"]
        digits = {"index level": 2, "clôture": 4, "rate": 3}[name]
        written = f"{value:,.{digits}f}".translate(str.maketrans(",.", way["marks"])).replace("_", "")
        return written + "%" * (name == "rate" and "percent" in extras and "long" not in extras)

    def label(name):
        return f" {name.upper()} " if "shouting" in extras else name

    def dated(date, cells, remark):
        cells = [*cells, remark] if "text" in extras else list(cells)
        cells.insert(way["date_place"], date)
        return cells

    days = table.index[::-1] if "newest first" in extras else table.index
    if "long" in extras:
        header = ["series", "value"]
        body = [(day, [label(name), number(table.at[day, name], name)]) for name in table for day in days]
    else:
        header = list(table)
        body = [(day, [number(table.at[day, name], name) for name in table]) for day in days]
    rows = [["Rates; daily, as of 5 March 2021"], []] * ("title" in extras)
    rows += [["Exported", "2021-03-08 09:30"], ["Decimals", "4"]] * ("metadata" in extras)
    rows += [dated("", ["Market"] + [""] * (len(header) - 1), "")] * ("groups" in extras)
    rows += [dated(label("date"), map(label, header), "source")]
    rows += [dated("", ["EUR"] * len(header), "")] * ("units" in extras)
    for count, (day, cells) in enumerate(body):
        rows += [dated(way["date"](day), cells, "final, audited")]
        rows += [[], [""] * 3] * ("blank rows" in extras and count % 20 == 3)
    rows += [[], ["Source: the exchange, 2021"], ["1) Provisional"]] * ("notes" in extras)
    return [[*row, ""] for row in rows] if "trailing" in extras else rows


def saved(rows, way):
    if way["format"] == "xlsx":
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(content)
        data = content.getvalue()
    else:
        content = io.StringIO()
        csv.writer(
            content, delimiter=way["separator"], lineterminator=way["line_end"], quoting=way["quoting"]
        ).writerows(rows)
        data = content.getvalue().encode(way["format"])
    if way["packing"] == "zip":
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("export/data", data)
        return packed.getvalue()
    return gzip.compress(data) if way["packing"] else data


@settings(max_examples=120, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(way=WAYS)
def test_every_way_of_saving_reads_to_the_same_table(write, way):
    table = clean_history(way["seed"])
    found = read_history(write(saved(rows_of(table, way), way)), list(table))
    pd.testing.assert_frame_equal(found, table, check_exact=True, check_freq=False)


def test_typed_formats_read_to_the_same_table(tmp_path):
    table = clean_history(0)
    table.to_parquet(tmp_path / "indexed.parquet")
    table.reset_index().to_parquet(tmp_path / "flat.parquet")
    table.to_excel(tmp_path / "book.xlsx")
    table.reset_index().to_csv(tmp_path / "numbered.csv")
    frames = [
        table[::-1],
        table.tz_localize("Asia/Tokyo"),
        table.to_period("D"),
        table.reset_index().astype({"rate": "Float64"}),
        table.reset_index().melt("date"),
        table.stack().rename("value"),
        table.T,
    ]
    for source in [*tmp_path.iterdir(), *frames]:
        pd.testing.assert_frame_equal(read_history(source), table, check_exact=True, check_freq=False)
