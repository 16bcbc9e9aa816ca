"""A controller that the user wrote in Python: the forms that it comes in, and its instances in one run."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.model import matrices
from loopmark.simulation.attacks import NEVER, Attack, targets
from loopmark.simulation.copying import Copy, NotCopyable

Controller = Callable[[int, Array], Any]
Factory = Callable[[], Controller]

_FORMS = (
    "Give controller a function of (sample, y), or a class or function that takes no arguments and returns "
    "one, such as `lambda: Pid(kp=2)`."
)
_CURE = (
    "Pass a factory in its place: a class, or a function of no arguments, that makes a new "
    "controller(sample, y) with state of its own."
)


@dataclass(frozen=True, eq=False)
class PythonController:
    given: Callable[..., Any]
    is_factory: bool
    afresh: bool  # whether each run needs an instance of its own


def python_controller(given: Controller | Factory | None, afresh: bool) -> PythonController | None:
    """Check a user's argument."""
    if given is None:
        return None
    factory = is_factory(given)
    if not callable(given) or (factory and not takes(given, 0)):
        raise LoopmarkError(f"This is neither a controller nor a factory of one. {_FORMS}")
    if afresh and not factory:
        _copy_for_a_run(given)  # so that a campaign is refused before it begins
    return PythonController(given, factory, afresh)


def is_factory(given: Any) -> bool:
    """Whether it is to make a function of (sample, y), and is not one itself."""
    return isinstance(given.func if isinstance(given, partial) else given, type) or not takes(given, 2)


def takes(function: Any, arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # compiled code need not say what it takes
        pass
    return True


def _copy_for_a_run(given: Callable[..., Any]) -> Copy:
    try:
        return Copy(given)
    except NotCopyable as error:
        raise _refusal(error) from error


def _refusal(reason: NotCopyable) -> LoopmarkError:
    return LoopmarkError(
        f"Each run needs its own controller, and this one cannot be copied: {reason}. {_CURE}"
    )


class Instances:
    """The real loop's controller, and the one of the attacker's twin.

    If the real one sees nothing but the twin's outputs, its command serves both. If it also sees an honest
    sensor or recovery's estimate, its command carries the watermark, and the twin needs a second instance in
    the same state. A new one gets there by shadowing the real one until the attack starts. Where the user's
    very object runs the real loop, it is copied at the start.
    """

    def __init__(self, source: PythonController, design: CompiledDesign, attack: Attack | None) -> None:
        self._source, self._names = source, [design.inputs[j] for j in design.plant.actuators]
        self._copies: list[Copy] = []
        self._as_given = not (source.is_factory or source.afresh)
        self._real: Controller = source.given if self._as_given else self._make()
        self._twin: Controller | None = None
        self._start, self._end, self._separate = NEVER, NEVER, False
        if attack and attack.kind in ("twin", "steer"):
            self._start, self._end = attack.start, attack.end or NEVER
            some_honest = len(targets(attack, design)) < len(design.outputs)
            self._separate = some_honest or design.model.recovery is not None
        if self._separate and not self._as_given:
            self._twin = self._make()
        elif self._separate:
            self._copy_given()  # the samples before the attack then show whether a copy would stay apart

    def _make(self) -> Controller:
        if not self._source.is_factory:
            self._copies.append(_copy_for_a_run(self._source.given))
            return self._copies[-1].function
        made = self._source.given()
        if not callable(made) or not takes(made, 2):
            raise LoopmarkError(
                f"The factory's result, of type {type(made).__name__}, cannot be called with "
                f"(sample, y). {_FORMS}"
            )
        return made

    def _copy_given(self) -> None:
        try:
            self._copies = [Copy(self._real)]
        except NotCopyable as error:
            self._go_without_twin(error)

    def _go_without_twin(self, reason: NotCopyable) -> None:
        self._copies, self._twin = [], None
        warnings.warn(
            f"The attacker's twin needs its own controller, and yours cannot be copied: {reason}. So the "
            f"twin runs under an LQR, which makes the forgery easier to catch. {_CURE}",
            stacklevel=2,
        )

    def check_apart(self) -> None:
        """Copies that share state with each other or with the original are not the user's controller."""
        try:
            for each in self._copies:
                each.check_apart()
        except NotCopyable as error:
            if not self._as_given:
                raise _refusal(error) from error
            self._go_without_twin(error)

    def commands(self, sample: int, seen: Array, twin_seen: Array | None) -> tuple[Array, Array | None]:
        """For the real loop, and for the twin unless it has no controller. `twin_seen` is its own outputs."""
        if sample == self._start and self._as_given:
            self.check_apart()
            if self._copies:
                self._copy_given()
            self._twin = self._copies[0].function if self._copies else None
        command = self._ask(self._real, sample, seen)
        if self._twin is not None and sample < self._end:
            return command, self._ask(self._twin, sample, seen if twin_seen is None else twin_seen)
        return command, None if self._separate else command

    def _ask(self, controller: Controller, sample: int, y: Array) -> Array:
        command = controller(sample, y.copy())
        if callable(command):
            raise LoopmarkError(
                "The controller returned a function, and not a command. If it is a factory whose arguments "
                "have defaults, pass it as `lambda: factory()`."
            )
        return matrices.for_signals("The controller's command", command, self._names, "input")
