"""Resuming a campaign, and noticing that its attack was edited."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.command import cli
from support.plants import vehicle

import loopmark
from loopmark import LoopmarkError
from loopmark.simulation.code_digest import code_digest


def test_a_checkpoint_is_not_resumed_after_its_attack_was_edited(model):
    def campaign(size, runs, remark=""):
        Path("evil.py").write_text(f"{remark}\nSIZE = {size}\ndef forge(sample, y):\n    return y + SIZE\n")
        flags = ["--attack", "evil.py:forge", "--samples", 200, "--checkpoint", "c", "--json"]
        return cli("evaluate", model, "--runs", runs, *flags)

    assert campaign(1, 2).json["undetected"] == 0
    assert campaign(1, 3, "# only a comment").status == 0
    stale = campaign(0, 3)
    assert stale.status == 2 and "has changed" in stale.err
    header, *rest = Path("c").read_text().splitlines()
    old = {key: value for key, value in json.loads(header).items() if key != "attack"}
    Path("c").write_text(json.dumps(old | {"loopmark_checkpoint": 1}))
    with pytest.warns(UserWarning, match="does not record the code"):
        assert campaign(0, 1).status == 0 and rest


def test_a_functions_digest_follows_what_it_uses():
    class Shift:
        def __init__(self, size):
            self.size = size

        def __call__(self, sample, y):
            return y + self.size

    def closing_over(size):
        return lambda sample, y: y + size

    for make in (
        Shift,
        closing_over,
        lambda size: closing_over(np.full(3, size)),
        lambda size: closing_over({"a": size}),
    ):
        assert code_digest(make(1.0)) == code_digest(make(1.0)) != code_digest(make(2.0))
    assert code_digest(lambda sample, y: y + 1) != code_digest(lambda sample, y: y - 1)


def test_an_interrupted_campaign_resumes(tmp_path):
    design, heard = vehicle(0.005, interval=1000), []

    def interrupt(done):
        if done > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loopmark.evaluate(design, 64, 20_000, checkpoint="c", progress=interrupt, threads=1)
    with open("c", "a") as file:
        file.write('\n{"first":56,"outcomes":[[1,2')
    resumed = loopmark.evaluate(design, 64, 20_000, checkpoint="c", progress=heard.append)
    assert heard[0] > 0.4 and resumed == loopmark.evaluate(design, 64, 20_000)
    assert json.loads((tmp_path / "c").read_text().splitlines()[0])["loopmark_checkpoint"] == 3
    with pytest.raises(LoopmarkError, match="other settings"):
        loopmark.evaluate(design, 64, 20_000, checkpoint="c", seed=1)
