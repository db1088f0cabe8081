"""The planes of a stack run side by side, and each comes out as it would alone."""

import functools
import json
import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from tiled_nlgmm import restore, restore_file
from tiled_nlgmm.jobs.reporting import progress
from tiled_nlgmm.model.denoise.denoiser import Denoise
from tiled_nlgmm.tiling import engines

from ..waiting import PATIENCE
from .scene import FLAGS, OPTIONS, doomed, frames

JOB = ["restore", "in.ome.tif", "out.ome.tif", *FLAGS, "--workers", 2]


@functools.cache
def one_by_one():
    return np.stack([restore(frame, **OPTIONS) for frame in frames(12)])


@pytest.fixture(autouse=True)
def stack(in_tmp_path):
    tifffile.imwrite("in.ome.tif", frames(12), metadata={"axes": "ZYX"})


@pytest.mark.parametrize("kind", ["array", "file"])
def test_two_planes_are_denoised_at_once(monkeypatch, cli, kind):
    expected, both, denoise = one_by_one(), threading.Barrier(2), Denoise.__call__

    def denoise_together(*arguments):
        both.wait(PATIENCE)
        return denoise(*arguments)

    monkeypatch.setattr(Denoise, "__call__", denoise_together)
    if kind == "array":
        np.testing.assert_array_equal(restore(frames(12), workers=2, **OPTIONS), expected)
    else:
        cli(*JOB)
        np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), expected)


@pytest.mark.parametrize("side_by_side", [True, False])
def test_a_stack_has_one_progress_line_with_the_time_left(capsys, monkeypatch, side_by_side):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(engines, "_SHARING_COST", 1.15 * side_by_side)
    summary = restore_file("in.ome.tif", "out.zarr", report="report.html", **OPTIONS)
    said = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("note")]
    assert summary.plan.side_by_side == side_by_side
    assert all(line.startswith("restore 12 planes: ") for line in said)
    assert any(re.search(r"50%, \d:\d\d:\d\d left", line) for line in said)
    assert sum("done in" in line for line in said) == 1
    assert {"survey", "denoise", "fill-0"} <= set(summary.stages)
    assert summary.filled == 4 * 150
    assert "Plane shown<td>1" in Path("report.html").read_text()
    np.testing.assert_array_equal(zarr.load("out.zarr/image"), one_by_one())


def test_the_plan_counts_all_planes(cli):
    zarr.create_array("deep.zarr", shape=(2000, 256, 256), dtype="u1")
    plan = json.loads(cli("denoise", "deep.zarr", "out.zarr", "--dry-run", "--json"))["plan"]
    assert (plan["placement"], plan["side_by_side"]) == ("local cluster", True)


def test_a_stack_on_a_cluster(client):
    restore_file("in.ome.tif", "out.ome.tif", scheduler=client, progress=False, **OPTIONS)
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), one_by_one())


@pytest.mark.parametrize("side_by_side", [True, False])
def test_a_killed_stack_resumes_without_redoing_planes(cli, monkeypatch, side_by_side):
    expected, calls, denoise = one_by_one(), [], Denoise.__call__
    assert doomed("SIGKILL", "plane-5.json", *JOB).returncode == -9
    finished = len(list(Path().glob("out.ome.tif.job/state/plane-*.json")))
    monkeypatch.setattr(engines, "_SHARING_COST", 1.15 * side_by_side)
    monkeypatch.setattr(Denoise, "__call__", lambda *given: calls.append(1) or denoise(*given))
    assert json.loads(cli(*JOB, "--resume", "--json"))["filled"] == 4 * 150
    assert 0 < len(calls) == 12 - finished < 12
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), expected)
    assert sorted(os.listdir()) == ["in.ome.tif", "out.ome.tif"]
