"""--attack FILE.py:FUNCTION"""

import runpy
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.simulation.python_attack import from_factory, makes_attacks


def load_attack(reference: str) -> Any:
    path, _, name = reference.rpartition(":")
    try:
        function = runpy.run_path(path).get(name)
    except Exception as error:
        raise LoopmarkError(f"Cannot load the attack from {path}: {error!r}. Mend that file.") from error
    if not callable(function):
        raise LoopmarkError(f"{path} has no function {name!r}. It should take (sample, y) and return y.")
    if not makes_attacks(function):
        return _with_clear_errors(function, reference)

    def factory() -> Any:
        try:
            return _with_clear_errors(from_factory(function), reference)
        except LoopmarkError:
            raise
        except Exception as error:
            raise LoopmarkError(f"{reference} raised {error!r} while it made the attack. Mend it.") from error

    factory.__qualname__ = reference
    return factory


def _with_clear_errors(function: Any, reference: str) -> Any:
    def attack(sample: int, y: Any) -> Any:
        try:
            return function(sample, y)
        except Exception as error:
            raise LoopmarkError(f"{reference} raised {error!r} at sample {sample}. Mend it.") from error

    attack.__qualname__ = reference  # its name in results
    return attack
