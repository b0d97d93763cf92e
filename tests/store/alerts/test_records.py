"""The row types must list the columns that the tables have. mypy cannot check that."""

import pytest

from store.alerts import records
from store.db import tables


@pytest.mark.parametrize(
    ("row_type", "write_types", "table"),
    [
        (records.AlertRow, [records.NewAlert, records.AlertUpdate], tables.alerts),
        (records.IncidentRow, [records.IncidentUpdate], tables.incidents),
        (records.SilenceRow, [records.SilenceColumns], tables.silences),
    ],
)
def test_the_types_match_their_table(row_type, write_types, table):
    columns = set(table.columns.keys())
    assert set(row_type.__annotations__) == columns
    for write_type in write_types:
        assert set(write_type.__annotations__) <= columns
