"""The one table reader and the one CSV writer."""

from messages.files.tables.reading import read_table
from messages.files.tables.table import Row, Table
from messages.files.tables.writing import csv_text, unescape

__all__ = ["Row", "Table", "csv_text", "read_table", "unescape"]
