"""An attack that the user wrote in Python, and its instance in one run."""

from collections.abc import Callable
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.simulation.copying import Copy, NotCopyable
from loopmark.simulation.past import Past, asks_for
from loopmark.simulation.python_controller import is_factory, takes

CURE = (
    "Give a factory in its place: a class, or a function of no arguments, that makes a new "
    "attack(sample, y) with state of its own."
)
_FORMS = "An attack is a function of (sample, y), or a class or function of no arguments that returns one."


def attack_for_a_run(given: Callable[..., Any], afresh: bool, past: Past) -> Callable[..., Any]:
    """A function of (sample, y). It is the run's own if `afresh`, and otherwise the user's very object."""
    if makes_attacks(given) and not takes(given, 0):
        raise LoopmarkError(
            f"The attack takes the wrong number of arguments. {_FORMS} To see earlier readings or commands, "
            "add an argument named past_y or past_u."
        )
    if makes_attacks(given):
        return from_factory(lambda: past.bound(given()))
    try:
        return past.bound(Copy(given).function if afresh else given)
    except NotCopyable:  # it may have no state, so the campaign only warns of this
        return past.bound(given)


def makes_attacks(given: Callable[..., Any]) -> bool:
    """A decorator that supplies some arguments still shows them in the signature."""
    return (
        is_factory(given) and not asks_for(given) and (takes(given, 0) or not hasattr(given, "__wrapped__"))
    )


def from_factory(factory: Callable[..., Any]) -> Callable[..., Any]:
    if not takes(factory, 0):
        raise LoopmarkError(f"The attack takes the wrong number of arguments. {_FORMS}")
    made: Callable[..., Any] = factory()
    if not callable(made) or not takes(made, 2):
        raise LoopmarkError(
            f"The attack's factory returned a {type(made).__name__} that cannot be called with (sample, y). "
            f"{_FORMS}"
        )
    return made
