"""--attack FILE.py:FUNCTION"""

from typing import Any

from loopmark.cli.user_file import load_function
from loopmark.errors import LoopmarkError
from loopmark.simulation.copying import Copy
from loopmark.simulation.past import asks_for
from loopmark.simulation.python_attack import from_factory, makes_attacks
from loopmark.simulation.python_controller import takes


def load_attack(reference: str) -> Any:
    """The wrappers here are part of a checkpoint's digest of the attack, so editing them makes it stale."""
    function = load_function(reference, "attack", "take (sample, y) and return y")
    if _sees_the_past(function) or (makes_attacks(function) and not takes(function, 0)):
        return function  # the run words its errors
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


def _sees_the_past(function: Any) -> bool:
    if isinstance(function, type):
        return bool(asks_for(function.__call__, skipped=1))
    try:
        return bool(asks_for(Copy(function).function() if makes_attacks(function) else function))
    except Exception:  # the run will say what is wrong with it
        return False


def _with_clear_errors(function: Any, reference: str) -> Any:
    def attack(sample: int, y: Any) -> Any:
        try:
            return function(sample, y)
        except Exception as error:
            raise LoopmarkError(f"{reference} raised {error!r} at sample {sample}. Mend it.") from error

    attack.__qualname__ = reference  # its name in results
    return attack
