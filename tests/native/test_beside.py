"""A second process compiles into the cache, and the first does whatever it leaves undone."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

KERNELS = """
from loopmark.native.jit import kernel

@kernel
def doubled(x: int) -> int:
    return 2 * x
"""
JOB = """
from loopmark.native import beside, jit
from some_kernels import doubled

beside.usable_cores = lambda: 2
jit.on_first_compile(lambda: print("compiled here"))
beside.begin(doubled)
(job,) = beside._jobs
{meanwhile}
job.process.wait()
beside.wait()
print(doubled(3))
"""


@pytest.mark.parametrize(("meanwhile", "said"), [("", "6\n"), ("job.process.kill()", "compiled here\n6\n")])
def test_one_process_or_the_other_compiles(tmp_path, meanwhile, said):
    Path("some_kernels.py").write_text(KERNELS)
    Path("job.py").write_text(JOB.format(meanwhile=meanwhile))
    (tmp_path / "scratch").mkdir()
    folders = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path / "scratch")}
    done = subprocess.run(
        [sys.executable, "job.py"], env=os.environ | folders, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == (said, "")
    assert not list((tmp_path / "scratch").iterdir())
