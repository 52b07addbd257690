"""The quick count of plain rows agrees with splitting each line."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lobenv import InputError
from lobenv.data.reading.rows import rectangle

CELL = st.text("1.é", max_size=9)
ROW = st.one_of(
    st.lists(CELL, min_size=3, max_size=3), st.lists(CELL, min_size=3, max_size=3), st.lists(CELL, max_size=4)
)


@given(st.lists(ROW, max_size=5), st.sampled_from(["", "\n"]))
def test_rows_are_counted_or_refused(rows, end):
    rows = [["1", "2", "3"], *rows]
    body = ("\n".join(map(",".join, rows)) + end).encode()
    filled = {number: row for number, row in enumerate(rows, 1) if any(row)}
    if ragged := [number for number, row in filled.items() if len(row) != 3]:
        with pytest.raises(InputError, match=f"row {ragged[0]}:"):
            rectangle("file", body, ",", 3, 1)
    else:
        assert rectangle("file", body, ",", 3, 1)[1].tolist() == list(filled)
