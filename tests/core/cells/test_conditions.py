import numpy as np
import pandas as pd
import pytest

from cipherfill.core.cells.conditions import imply_gates
from cipherfill.core.cells.detection import detect_schema, with_rules
from cipherfill.core.cells.parsing import locate_in, parse
from cipherfill.core.errors import InputError

LOCATE = locate_in("the table")
FRAME = pd.DataFrame(
    {
        "x": 1.0,
        "falls": [0, 1, 2, 5, np.nan],
        "ward": ["A&E", "ICU", "A&E", "day", "ICU"],
        "visit": ["1", "2", "3", "", "10"],
    }
)


def read(rule):
    schema, _ = detect_schema([(FRAME, LOCATE)], ids=["visit"], by_dtype=True)
    schema = with_rules(schema, only_if={"x": rule})
    return parse(FRAME, schema, LOCATE), schema


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("falls>0", [1, 2, 3, 4]),
        ({"falls": "<=1"}, [0, 1, 4]),
        ("falls != 0 & falls < 5", [1, 2, 4]),
        (["falls>=1", "falls<2"], [1, 4]),
        ("falls < 1 | falls == 5", [0, 3, 4]),
        ("falls > -1 & ward %in% c('ICU', 'day')", [1, 3, 4]),
        ("ward=A&E", [0, 2]),
        ('ward != "A&E"', [1, 3, 4]),
        ("visit>2", [2, 4]),
        ("visit != 1", [1, 2, 4]),
    ],
    ids=str,
)
def test_a_cell_applies_where_its_rule_holds_or_may_hold(rule, rows):
    assert np.flatnonzero(read(rule)[0].values[0] == 1).tolist() == rows


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("falls > few", "Give numbers"),
        ("ward > 2", "cannot hold"),
        ("ward != ICY", "cannot hold"),
        ("falls > 0 | ward == 'ICU'", "two columns"),
        ("falls + 1", "not a condition"),
        ("falls > x + 1", "neither a level nor a number"),
        ("falls > 0 & falls == 2", "keep one"),
    ],
)
def test_a_rule_that_cannot_hold_is_refused(rule, cause):
    with pytest.raises(InputError, match=cause):
        read(rule)


@pytest.mark.parametrize(
    ("rule", "filled", "right"), [("falls>0", 0, 1), ("falls>0", 3, 3), ("falls<=2", 4, 2)]
)
def test_an_observed_cell_moves_its_filled_gate_to_the_nearest_value_that_admits_it(rule, filled, right):
    cells, schema = read(rule)
    completed = [np.nan_to_num(each, nan=filled) for each in cells.values]
    imply_gates(cells, schema, completed)
    assert completed[1].tolist() == [0, 1, 2, 5, right]
