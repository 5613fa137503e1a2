import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdemog as jd
from jaxdemog.io.ranges import ends_in
from jaxdemog.io.tables import read_table


@pytest.fixture
def ends(tmp_path):
    def ends(text, **options):
        (tmp_path / "rays.csv").write_text(text)
        return ends_in(read_table(tmp_path / "rays.csv", jd.ReadOptions(**options)), ["x"])

    return ends


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("name;x\na;0,8-0,9\nb;1,5\n", {}, [[0.8, 1.5], [0.9, 1.5]]),
        ("name,x\na,0.950 to 1.050\n", {}, [[0.95], [1.05]]),
        ("name;x\na;1.200-1.500\n", {"decimal": "comma"}, [[1200], [1500]]),
        ("name,x\na,-\nb,-0.5\nc,5-6\n", {}, [[np.nan, -0.5, 5], [np.nan, -0.5, 6]]),
    ],
)
def test_the_ends_of_ranges_are_read_as_other_numbers_are(ends, text, options, expected):
    assert_array_equal(ends(text, **options), expected)


def test_thousands_in_a_range_are_not_taken_for_decimals(ends):
    with pytest.raises(jd.InputError, match=r"line 2, column 'x': '1\.200' could be"):
        ends("name;x\na;1.200-1.500\n")


def test_what_looks_like_a_change_is_warned_of(ends):
    with pytest.warns(jd.DemographyWarning, match=r"line 3.*'\+0.1' was taken as the value"):
        assert_array_equal(ends("name,x\na,0.5\nb,+0.1\n"), [[0.5, 0.1]] * 2)
