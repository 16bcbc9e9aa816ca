"""Machine code from the disk runs only if it is whole, and no state of the disk stops a kernel."""

import errno
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

from loopmark.native import cache
from loopmark.native.compiled import Kernel


def doubled(x: int) -> int:
    return 2 * x


def first(values: np.ndarray) -> float:
    return values[0]


CALLS = {"C": (doubled, 3), "Numba": (first, np.full(1, 6.0))}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "kernels")
    return tmp_path / "kernels"


def compiles(form="C"):
    """Whether a new process would have to compile the kernel. Its result must be right either way."""
    function, argument = CALLS[form]
    with event.install_recorder("numba:run_pass") as passes:
        assert Kernel(function)(argument) == 6
    return bool(passes.buffer)


@pytest.mark.parametrize("form", CALLS)
def test_a_damaged_entry_is_compiled_again(folder, form):
    assert compiles(form) and not compiles(form)
    (path,) = folder.iterdir()
    for damage in (
        lambda data: b"",
        lambda data: data[:-1],
        lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
    ):
        path.write_bytes(damage(path.read_bytes()))
        assert compiles(form) and not compiles(form)
    assert list(folder.iterdir()) == [path]


def test_loading_writes_nothing_and_leaves_numbas_setting_alone(folder):
    before = numba.config.CACHE_DIR
    compiles()
    (path,) = folder.iterdir()
    stamp = path.stat().st_ino, path.stat().st_mtime_ns
    assert not compiles()
    assert stamp == (path.stat().st_ino, path.stat().st_mtime_ns) and before == numba.config.CACHE_DIR


def test_kernels_run_without_any_folder(monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: None)
    assert compiles() and compiles()


def test_kernels_run_when_the_folder_has_gone(folder):
    folder.rmdir()
    assert compiles() and compiles()


@pytest.mark.parametrize("stored", [False, True])
def test_kernels_run_on_a_full_disk(folder, monkeypatch, stored):
    def full(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    if stored:
        compiles()
    monkeypatch.setattr(Path, "write_bytes", full)
    assert compiles() and len(list(folder.iterdir())) == stored


def test_a_kernel_without_a_source_file_runs(folder):
    names = {"__name__": __name__}
    exec("def typed_in(x: int) -> int: return x + 1", names)
    assert Kernel(names["typed_in"])(1) == 2


def test_what_numba_cached_elsewhere_is_not_used(folder):
    assert cache.load_or_compile(folder / "a.kernel", lambda cached: f"{cached=}") == "cached=False"


def test_the_first_folder_that_can_be_written_is_chosen(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert cache.folder.__wrapped__().parent == tmp_path
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    assert cache.folder.__wrapped__().parent.name in ("__pycache__", "loopmark")
