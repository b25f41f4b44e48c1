"""Writing tables, figures and text, so that a spreadsheet never runs text as a formula."""

import itertools
import os
import shutil
from collections.abc import Iterable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from termstruct.errors import InputError
from termstruct.io.replacing import replacing

PathLike = str | os.PathLike[str]

FORMATS = {
    f".{suffix}": kind
    for kind, suffixes in {
        "a workbook": "xlsx xlsm xlsb xls ods",
        "a table": "csv tsv parquet feather",
        "a picture": "png jpg jpeg svg gif eps tif tiff",
        "a document": "pdf doc docx tex",
        "a web page": "html htm",
        "a saved result": "tsz",
    }.items()
    for suffix in suffixes.split()
}
"""What people expect to find when they open a file, by the suffix of its name."""

MOST_ROWS = 2**20 - 1
"""The rows that a sheet holds below its header."""

_MOST_COLUMNS = 2**14
_WIDEST = 100  # characters in a column, beyond which its text wraps
_FORMULA = r"^(?=[\t\r]|\s*[=+\-@])"


def check_suffix(path: PathLike, own: str, remedy: str) -> None:
    """Refuse a name that promises another format than that of the suffix `own`."""
    name = Path(path)
    promised = FORMATS.get(name.suffix.lower(), FORMATS[own])
    if promised != FORMATS[own]:
        raise InputError(
            f"{name.name} is a name for {promised}, but the file would hold {FORMATS[own]}. Name "
            f"it {name.with_suffix(own).name}. {remedy}"
        )


class Appended(NamedTuple):
    """The rows to add to a CSV file that has the same columns."""

    file: Path
    rows: pd.DataFrame

    def __call__(self, path: PathLike) -> None:
        """Write a copy of the file with the rows at its end."""
        shutil.copyfile(self.file, path)
        _to_csv(self.rows, path, mode="a", header=False)


def write(content: Any, path: PathLike) -> None:
    """Write a DataFrame as CSV, a mapping of DataFrames as a workbook, a string, or a figure.

    A result writes itself, in the saved format, and a function writes the path that it is given.
    """
    if callable(content):
        content(path)
    elif isinstance(content, pd.DataFrame):
        write_csv(content, path)
    elif hasattr(content, "save"):
        content.save(path)
    elif isinstance(content, Mapping):
        write_xlsx(content, path)
    else:
        with replacing(path) as scratch:
            if isinstance(content, str):
                scratch.write_text(content, "utf-8")
            else:
                content.savefig(scratch)


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, including its index if that has a name.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with replacing(path) as scratch:
        _to_csv(table, scratch)


def csv_header(table: pd.DataFrame) -> str:
    """The first line that `write_csv` would write."""
    return _to_csv(table.iloc[:0], None)


def _to_csv(table: pd.DataFrame, path: PathLike | None, **options: Any) -> Any:
    table = table.reset_index(drop=table.index.names == [None])
    table = table.set_axis(_as_text(table.columns.to_series().astype(str)), axis=1)
    for i, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            table.isetitem(i, _as_text(column).to_numpy())
    return table.to_csv(path, index=False, float_format="%.12g", lineterminator="\n", **options)


def write_xlsx(
    sheets: Mapping[str, pd.DataFrame],
    path: PathLike,
    number_formats: Mapping[str, str] | None = None,
) -> None:
    """Write one sheet per table. Text is stored as text, never as a formula or a link.

    `number_formats` maps the names of columns to Excel's formats, such as "0.00".
    """
    options = {"options": {"strings_to_formulas": False, "strings_to_urls": False}}
    for name, table in sheets.items():
        check_rows(name, len(table), "Select fewer dates.")
    tables = {name: _for_excel(table) for name, table in sheets.items()}
    dates = (column for t in tables.values() for _, column in t.select_dtypes("datetime").items())
    timed = any((column.dropna() != column.dropna().dt.normalize()).any() for column in dates)
    date_format = "yyyy-mm-dd hh:mm:ss" if timed else "yyyy-mm-dd"
    with (
        replacing(path) as scratch,
        pd.ExcelWriter(scratch, "xlsxwriter", engine_kwargs=options) as book,
    ):
        for name, table in tables.items():
            sheet = book.book.add_worksheet(name)
            # Even with formulas off, text in braces would become an array formula.
            sheet.add_write_handler(str, _write_text)
            dated = partial(_write_date, book.book.add_format({"num_format": date_format}))
            sheet.add_write_handler(pd.Timestamp, dated)
            table.to_excel(book, sheet_name=name, index=False, freeze_panes=(1, 0))
            sheet.set_row(0, None, book.book.add_format({"bold": True}))
            for i, (header, column) in enumerate(table.items()):
                width = len(date_format) if column.dtype.kind == "M" else _width(column)
                look: dict[str, Any] = {"text_wrap": width > _WIDEST, "valign": "top"}
                if column.dtype.kind == "f" and number_formats and header in number_formats:
                    look["num_format"] = number_formats[str(header)]
                width = min(max(width, len(str(header))), _WIDEST) + 2
                sheet.set_column(i, i, width, book.book.add_format(look))


def write_pieces(pieces: Iterable[pd.DataFrame], path: PathLike, shape: tuple[int, int]) -> None:
    """Write one table of this shape as CSV, Parquet or xlsx, and hold only a piece at a time.

    Its text must be our own words, since nothing here guards against formulas in a CSV file.
    """
    suffix = Path(path).suffix.lower()
    check_pieces(path, shape)
    with replacing(path) as scratch:
        _PIECE_WRITERS[suffix](pieces, scratch)


def check_pieces(path: PathLike, shape: tuple[int, int]) -> None:
    """Refuse a name that `write_pieces` cannot write a table of this shape to."""
    name, suffix = Path(path).name, Path(path).suffix.lower()
    if suffix not in _PIECE_WRITERS:
        raise InputError(f"{name} must end in {', '.join(_PIECE_WRITERS)}, to give its format.")
    if suffix == ".parquet" and find_spec("pyarrow") is None:
        raise InputError("Parquet needs pyarrow. Install termstruct[parquet], or write CSV.")
    if suffix == ".xlsx":
        check_rows(name, shape[0], "Write CSV or Parquet, or fewer paths or maturities.")
        if shape[1] > _MOST_COLUMNS:
            raise InputError(
                f"The table {name} has too many columns for a workbook: {shape[1]:,}, where a "
                f"sheet holds {_MOST_COLUMNS:,}. Write CSV or Parquet, or keep fewer times."
            )


def _csv_pieces(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for i, piece in enumerate(pieces):
            # One format for a whole row is four times as fast as pandas, which formats each cell.
            row = ",".join("%.12g" if x.kind == "f" else "%s" for x in piece.dtypes) + "\n"
            file.write("" if i else ",".join(piece.columns) + "\n")
            file.writelines(row % tuple(cells) for cells in piece.to_numpy(object))


def _parquet_pieces(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    tables = (pyarrow.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
    first = next(tables)
    with parquet.ParquetWriter(
        path, first.schema, use_dictionary=False, write_statistics=False
    ) as file:
        for table in itertools.chain([first], tables):
            file.write_table(table)


def _xlsx_pieces(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    from xlsxwriter import Workbook

    options = {"constant_memory": True, "nan_inf_to_errors": True, "use_zip64": True}
    with Workbook(path, options) as book:
        sheet, rows = book.add_worksheet(), itertools.count()
        sheet.add_write_handler(str, _write_text)
        for i, piece in enumerate(pieces):
            for cells in ([] if i else [list(piece.columns)]) + piece.to_numpy(object).tolist():
                sheet.write_row(next(rows), 0, cells)


_PIECE_WRITERS = {".csv": _csv_pieces, ".parquet": _parquet_pieces, ".xlsx": _xlsx_pieces}


def check_rows(name: str, rows: int, remedy: str) -> None:
    """Refuse a table that is too long for one sheet of a workbook."""
    if rows > MOST_ROWS:
        raise InputError(
            f"The table {name} has too many rows for a workbook: {rows:,}, where a sheet holds "
            f"{MOST_ROWS:,}. {remedy}"
        )


def _for_excel(table: pd.DataFrame) -> pd.DataFrame:
    """The table with any named index as columns, and local times, since Excel has no time zones."""
    table = table.reset_index(drop=table.index.names == [None])
    for i, (_, column) in enumerate(table.items()):
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            table.isetitem(i, column.dt.tz_localize(None).to_numpy())
    return table


def _width(column: pd.Series) -> int:
    """The characters that a column's cells need."""
    if column.dtype.kind in "fiub":
        return 12
    return max((len(str(cell)) for cell in column.dropna().unique()), default=0)


def _write_date(look: Any, sheet: Any, row: int, column: int, date: Any, *_: Any) -> int:
    """An XlsxWriter handler, which gives every date the same format."""
    return int(sheet.write_datetime(row, column, date, look))


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int | None:
    """An XlsxWriter handler. Returning None leaves an empty string to the default handler."""
    return sheet.write_string(row, column, text, *style) if text else None


def _as_text(column: pd.Series) -> pd.Series:
    """Put an apostrophe before each string that a spreadsheet would take for a formula."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    values = pd.Series(list(distinct), dtype=object)
    is_text = values.map(lambda value: isinstance(value, str)).astype(bool)
    values[is_text] = values[is_text].str.replace(_FORMULA, "'", regex=True)
    return values.take(codes).set_axis(column.index)
