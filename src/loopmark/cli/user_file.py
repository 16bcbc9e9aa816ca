"""--test FILE.py:FUNCTION, and reading a function from the user's file."""

import runpy
import sys
from pathlib import Path
from typing import Any

from loopmark.errors import LoopmarkError, suggest
from loopmark.simulation.own_test.function import OwnTest, chosen_test
from loopmark.simulation.user_errors import raised


def load_function(reference: str, what: str, form: str) -> Any:
    """The file can import the modules that lie beside it, as a script can."""
    path, _, name = reference.rpartition(":")
    if not Path(path).is_file():
        raise LoopmarkError(f"Cannot load the {what} from {path}: there is no such file. Check its path.")
    if (folder := str(Path(path).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        names = runpy.run_path(path)
    except (Exception, SystemExit) as error:
        raise LoopmarkError(f"Cannot load the {what} from {path}, which raised {raised(error)}") from error
    if not callable(names.get(name)):
        own = [key for key, value in names.items() if getattr(value, "__module__", None) == "<run_path>"]
        hint = f" {suggest(name, own)}" if own else ""
        raise LoopmarkError(f"{path} has no function {name!r}. It should {form}.{hint}")
    return names[name]


def load_test(
    test: str,
    window: int | None,
    alpha: float | None,
    threshold: float | None,
    calibration_samples: float | None,
) -> str | OwnTest:
    if test.endswith(".py"):
        raise LoopmarkError(f"Name the function in that file too, as in --test {test}:score.")
    if ".py:" not in test:
        return chosen_test(test, window, alpha, threshold, calibration_samples)
    function = load_function(test, "test", "take one run and return a score for each sample")
    return chosen_test(function, window, alpha, threshold, calibration_samples, name=Path(test).name)


def file_of(reference: str | None) -> Path | None:
    return Path(reference.rpartition(":")[0]) if reference and ".py:" in reference else None
