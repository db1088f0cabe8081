import json
import os

from tiled_nlgmm.kernels import cache, warming
from tiled_nlgmm.kernels.compiler import KERNELS

from ..waiting import python

MIX = """
import numpy as np
from tiled_nlgmm.model.filters import mix
print(mix(np.eye(1), np.ones((1, 4, 4), np.float32)).sum())
"""


def test_the_table_is_current_and_the_command_leaves_nothing_to_compile():
    assert str(cache.lasting_folder()) in python("-m", "tiled_nlgmm", "compile").stdout
    rehearsed = python("-m", "tests.kernels.rehearsal")
    table = json.loads(warming.SIGNATURES.read_text())
    assert json.loads(rehearsed.stdout) == table, "see rehearsal.py"
    assert "compiling" not in rehearsed.stderr
    assert {call[0] for calls in table.values() for call in calls} >= set(KERNELS)


def test_each_kind_of_cpu_has_its_own_folder():
    show = "from tiled_nlgmm.kernels.cache import lasting_folder; print(lasting_folder())"
    other = python("-c", show, env=os.environ | {"NUMBA_CPU_FEATURES": ""}).stdout.strip()
    assert other != str(cache.lasting_folder())
    assert os.path.dirname(other) == str(cache.lasting_folder().parent)


def test_a_kernel_is_written_by_one_process_at_a_time():
    with cache.turn_at("test") as first, cache.turn_at("test", 0) as second:
        assert (first, second) == (True, False)


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert "compiling" in python("-c", MIX, env=variables).stderr
    read_only = "from tiled_nlgmm.kernels import cache; cache._is_writable = lambda folder: False"
    again = python("-c", read_only + MIX, env=variables)
    assert (again.stdout.strip(), again.stderr) == ("16.0", "")
