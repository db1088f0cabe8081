import numpy as np
import pytest

from tiled_nlgmm import InputError, restore

IMAGE = np.arange(600, dtype=np.uint8).reshape(20, 30)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mask": np.zeros((30, 20))}, r"mask's shape \(30, 20\).*\(20, 30\)"),
        ({"mask": np.ones((20, 30))}, "no known pixel"),
        ({"sigma": -1}, "sigma=-1 is negative"),
        ({"sigma": np.nan}, "not finite"),
        ({"sigma": [1, 2]}, "2 values but the image has 1"),
        ({"sigma": "loud"}, "or 'auto'"),
        ({"patch_size": 8}, "even.*use 7 or 9"),
        ({"patch_size": 101}, "from 3 to 15"),
        ({"patch_distance": 0}, "from 1 to"),
        ({"fill": "magic"}, "choose from texture, accurate"),
        ({"index_size": "lots"}, "such as '64MB'"),
        ({"chunks": 0}, "chunks=0"),
        ({"workers": 1.5}, "whole number"),
        ({"h": 3}, "use model='paper'"),
        ({"channel_axis": 5}, "not an axis"),
        ({"image": IMAGE[0]}, "lacks rows or columns"),
        ({"image": IMAGE.astype(complex)}, "integer or float"),
        ({"image": np.zeros((40, 40, 3))}, "pass channel_axis=-1"),
    ],
)
def test_bad_input_names_its_cause_and_cure(arguments, words):
    with pytest.raises(InputError, match=words) as refusal:
        restore(**{"image": IMAGE} | arguments)
    assert "\n" not in str(refusal.value)
