"""The cache of compiled kernels."""

import os
import subprocess
import sys
from pathlib import Path


def test_a_damaged_kernel_cache_is_mended(tmp_path):
    Path("job.py").write_text(
        "import numpy as np\nfrom loopmark.identification.predictor import run_many\n"
        "rows = np.ones((3, 1, 1))\nrun_many(np.eye(1), np.zeros((1, 1)), rows)\n"
        "print(rows.sum(), sum(run_many.stats.cache_hits.values()))"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run(
            [sys.executable, "job.py"], env=environment, capture_output=True, text=True
        ).stdout

    assert run() == "3.0 0\n"
    for suffix, damage in (
        (".nbi", lambda data: data[:20]),
        (".nbc", lambda data: data[:900] + bytes(64) + data[964:]),
    ):
        (path,) = (tmp_path / "cache").rglob(f"*{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert run() == "3.0 0\n"
    assert run() == "3.0 1\n"
