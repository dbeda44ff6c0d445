import datetime
import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from torchlattice import InputError, read_history
from torchlattice.history.common import limits

DAY = "2020-01-13"
TABLE = f"date,x\n{DAY},1.5\n"


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1251", "Курс доллара"),
        ("cp1251", "Цена"),
        ("cp1252", "Eröffnung"),
        ("cp1252", "Clôture €"),
        ("cp1252", "Último preço"),
        ("cp932", "東京市場 ドル・円 スポット"),
    ],
)
def test_common_code_pages_are_detected(read, encoding, name):
    assert list(read(TABLE.replace("x", name).encode(encoding))) == [name]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "Zamknięcie"), ("cp866", "Курс"), ("koi8_r", "Курс"), ("gb18030", "收盘价"), ("cp1254", "Kapanış")],
)
def test_a_requested_name_or_the_setting_settles_the_code_page(read, encoding, name):
    content = TABLE.replace("x", name).encode(encoding)
    assert read(content, [name]) == read(content, encoding=encoding) == {name: {DAY: 1.5}}


def test_a_stray_byte_spoils_only_its_cell(read):
    assert list(read(f"date,Курс доллара,note\n{DAY},1.5,".encode() + b"\xff\n")) == ["Курс доллара"]


def test_a_stray_nul_is_padding(read):
    assert read(f"{'A long title' * 100}\ndate,é\n{DAY},1.5\0\n") == {"é": {DAY: 1.5}}


def test_the_one_sheet_with_a_table_or_with_the_column_is_taken(read):
    cover, one, other = [["Contents"], ["Released", DAY]], [["date", "x"], [DAY, 1.5]], [["date", "y"], [DAY, 2.5]]
    assert read(workbook(Cover=cover, Data=one)) == {"x": {DAY: 1.5}}
    both = workbook(Spot=one, Futures=other)
    with pytest.raises(InputError, match=r"data\.sheet.*'Spot', 'Futures'"):
        read(both)
    assert read(both, ["y"]) == read(both, sheet="futures") == read(both, sheet=3) == {"y": {DAY: 2.5}}


def test_a_spoilt_sheet_is_passed_over_only_if_it_lacks_the_column(read):
    book = workbook(Spoilt=[["date", "x"], ["2020-02-30", 1]], Sound=[["date", "x", "y"], [DAY, 2, 3]])
    with pytest.raises(InputError, match="In 'Spoilt'"):
        read(book, ["x"])
    assert read(book, ["y"]) == {"y": {DAY: 3}}


def test_a_zip_may_hold_more_than_the_table(read):
    assert read(zipped({"README.txt": "Terms\nof use", "__MACOSX/._a.csv": b"\0\5", "a.csv": TABLE})) == read(TABLE)
    assert read(zipped({"a.csv": TABLE, "in/b.csv": TABLE.replace("1.5", "2")}), sheet="b.csv") == {"x": {DAY: 2}}


def test_workbook_percentages_are_read_as_shown(read):
    moment, formats = datetime.datetime(2020, 1, 13), ["yyyy-mm-dd", "0.00%", '0.00"%"']
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("Data")
    for place, (name, value) in enumerate({"date": moment, "scaled": 0.0525, "decorated": 1.234}.items()):
        new.active.cell(1, place + 1, name)
        new.active.cell(2, place + 1, value).number_format = formats[place]
        sheet.write(0, place, name)
        sheet.write(1, place, value, xlwt.easyxf(num_format_str=formats[place]))
    for book in (new, old):
        book.save(content := io.BytesIO())
        assert read(content.getvalue()) == {"scaled": {DAY: 5.25}, "decorated": {DAY: 1.234}}


def test_a_column_formatted_as_percent_in_part_is_refused(read):
    book = openpyxl.Workbook()
    for row in [["date", "x"], [DAY, 0.015], ["2020-01-14", 0.016]]:
        book.active.append(row)
    book.active["B2"].number_format = "0.0%"
    book.save(content := io.BytesIO())
    with pytest.raises(InputError, match="mixes units"):
        read(content.getvalue())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"date,x\n", "one row"),
        (b"<!DOCTYPE html><html>Access denied</html>", "HTML"),
        (b'{"observations": []}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(TABLE.encode())[:-9], "damaged"),
        (zipped({"a.csv": TABLE})[:-30], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}), "Save it as xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_and_damaged_files(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content)


def test_paths(write, tmp_path):
    assert read_history(write(TABLE, "курс [1], copy (2).CSV")).shape == (1, 1)
    for path, message in [(tmp_path / "absent.csv", "no such file"), (tmp_path, "folder"), (3, "must be a file")]:
        with pytest.raises(InputError, match=message):
            read_history(path)


@pytest.mark.parametrize(
    ("limit", "most", "content"),
    [
        ("FILE_BYTES", 10, TABLE),
        ("UNPACKED_BYTES", 10, gzip.compress(TABLE.encode())),
        ("UNPACKED_BYTES", 30, zipped({"a": gzip.compress(b"0" * 20), "b": gzip.compress(b"0" * 20)})),
        ("UNPACKED_BYTES", 100, workbook()),
        ("ROWS", 1, TABLE),
        ("COLUMNS", 1, TABLE),
        ("CELLS", 3, TABLE),
        ("CELLS", 3, workbook(Data=[["date", "x"], [DAY, 1]])),
        ("CELLS", 3, pd.DataFrame({"date": [DAY] * 2, "x": 1}).to_parquet()),
        ("PARTS", 1, zipped({"a": TABLE, "b": TABLE})),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_limits(read, monkeypatch, limit, most, content):
    lowered = getattr(limits, limit)._replace(most=most)
    monkeypatch.setattr(limits, limit, lowered)
    with pytest.raises(InputError, match=f"limit of {most} {lowered.unit}"):
        read(content)
