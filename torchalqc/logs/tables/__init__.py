"""Tables as people, spreadsheets and historians save them."""

from .sources import open_table
from .table import Cells, Table

__all__ = ["Cells", "Table", "open_table"]
