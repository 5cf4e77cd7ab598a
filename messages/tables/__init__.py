"""The one table reader and the one CSV writer."""

from messages.tables.reading import read_table
from messages.tables.table import Row, Table
from messages.tables.writing import csv_text, unescape

__all__ = ["Row", "Table", "csv_text", "read_table", "unescape"]
