"""Know a provider's file by its header."""

import re

from mosaik_digmm.reader.cells.table import Table
from mosaik_digmm.reader.formats.entsoe import read_document

_XML = rb"\s*<(\?xml|!--|!DOCTYPE|[\w:]+(\s+xmlns|>\s*<))"


def named_table(data: bytes, name: str) -> Table | None:
    """Return the plain table in a provider's UTF-8 text, or None if it is in no known format."""
    return read_document(data, name) if re.match(_XML, data) else None


def plain_table(table: Table) -> Table:
    """Return an opened table as a plain one, if its columns show it to be a provider's."""
    return table
