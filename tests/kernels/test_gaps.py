import numpy as np
import pytest

from tiled_nlgmm.kernels import gaps

from .oracle import gaps_across


@pytest.mark.parametrize("width", [3, 14])
def test_a_gap_is_marked_where_both_its_banks_run_straight(width):
    y, x = np.indices((160, 400))
    middle = (
        30 + x / 4 + 9 * np.sin(x / 9) * (np.sin(x * np.pi / 170) < 0) * np.sin(x * np.pi / 170)
    )
    empty = abs(y - middle) < width / 2
    found = np.zeros_like(empty)
    gaps.mark_gaps(empty.view(np.uint8), found, *np.zeros((2, gaps.LONGEST), np.int64))
    assert 0.3 < found.sum() / empty.sum() < 0.9
    np.testing.assert_array_equal(found, gaps_across(empty))
