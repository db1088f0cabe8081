"""Run a command, and report its time and the peak memory of all its processes together."""

import contextlib
import subprocess
import tempfile
import time
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # the sum of resident sets, so shared libraries count in every process


def measure(*words: object, **options: Any) -> Cost:
    start, peak, cpu = time.monotonic(), 0, {}
    with tempfile.TemporaryFile("w+") as said:
        process = psutil.Popen(
            list(map(str, words)), stdout=said, stderr=subprocess.STDOUT, **options
        )
        while process.poll() is None:
            resident = 0
            with contextlib.suppress(psutil.NoSuchProcess):
                for each in (process, *process.children(recursive=True)):
                    resident += each.memory_info().rss
                    cpu[each.pid] = sum(each.cpu_times()[:2])
            peak = max(peak, resident)
            time.sleep(0.05)
        if process.returncode:
            said.seek(0)
            raise RuntimeError(f"{words} failed: {said.read()[-2000:]}")
    return Cost(time.monotonic() - start, sum(cpu.values()), peak)
