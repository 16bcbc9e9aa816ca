"""Noticing state of the user's code that a campaign cannot reset between its runs."""

import random
from typing import Any

import numpy as np

from loopmark.simulation.code_digest import state_digest
from loopmark.simulation.copying import Copy, NotCopyable
from loopmark.simulation.python_attack import CURE, makes_attacks
from loopmark.simulation.scenario import Scenario

_FACTORY = (
    "The runs changed something that the {0}'s factory keeps outside the {0} that it makes. That is not "
    "reset, so a run may depend on those before it. Create all of the {0}'s state inside the factory."
)
_SHARED = (
    "The runs changed state that the attack keeps in a class, a module or something that cannot be copied. "
    f"That is not reset, so it carries from one run into the next. {CURE}"
)
_GENERATOR = (
    "The global generator of `{0}` was drawn from during the runs, and it is not reset between them. If your "
    "attack or controller uses it, the results cannot be repeated. Give that a generator of its own, such as "
    "`numpy.random.default_rng(1)`."
)


def uncopied_attack(scenario: Scenario) -> list[str]:
    """A warning, if all runs must share one attack."""
    attack = scenario.python_attack
    try:
        if attack is not None and not makes_attacks(attack):
            Copy(attack)
    except NotCopyable as error:
        return [
            f"The attack cannot be copied: {error}. So the runs share it, and any state that it has carries "
            f"from one run into the next. {CURE}"
        ]
    return []


def outside_state(scenario: Scenario, on_cluster: bool) -> dict[str, str]:
    """A digest of each thing that no run should change, under the warning to give if one does."""
    attack, controller = scenario.python_attack, scenario.controller
    if attack is None and controller is None:
        return {}
    watched: dict[str, Any] = {}
    if attack is not None and makes_attacks(attack):
        watched[_FACTORY.format("attack")] = attack
    elif attack is not None:
        watched[_SHARED] = attack
    if controller and controller.is_factory:
        watched[_FACTORY.format("controller")] = controller.given
    watched[_GENERATOR.format("numpy.random")] = np.random.get_state(legacy=False)
    if not on_cluster:  # a Dask worker draws from it too
        watched[_GENERATOR.format("random")] = hash(random.getstate())
    return {warning: state_digest(value) for warning, value in watched.items()}
