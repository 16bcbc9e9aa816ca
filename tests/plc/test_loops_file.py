"""The list of loops that `protect --loops` takes."""

import json
from pathlib import Path

import pytest
from support.command import cli
from support.paths import STORED
from support.simulated_plc import tag_flags, tank_model

from loopmark.plc.loops_file import read_loops

PATHS = {"level": "/Tank1/Level", "valve": "/Tank1/Valve", "e_valve": "/Tank1/Bias"}


def test_a_list_of_loops_in_the_first_format_opens():
    first, second = read_loops(STORED / "loops-1.toml")
    assert (first.limit, second.limit, second.tags["e_valve"]) == (5, 3, "ns=2;s=Tank2.Bias")
    assert (first.scale, first.timeout, first.session) == ({}, None, "")


def test_a_list_of_loops_has_scales_and_timeouts(node_plc):
    tags = ", ".join(f"{signal} = '{tag}'" for signal, tag in PATHS.items())
    text = f"format = 1\nserver = '{node_plc.url}'\nlimit = 5\ntimeout = 7\n"
    text += f"model = '{tank_model('tank.toml')}'\n"
    text += f"[[loop]]\nname = 'a'\nsession = 'own'\ntags = {{ {tags} }}\nscale.e_valve = [0, 10, 0, 1]\n"
    Path("loops.toml").write_text(text)
    node_plc.tell(put={"Tank1.Bias": 20}, counts={"Bias": 10})
    result = cli("protect", "--loops", "loops.toml", "--dry-run")
    assert len(json.loads(result.out)["tags"]) == 3 and node_plc.tell()["hints"]["Read"] == 7000
    flags = ["protect", "tank.toml", node_plc.url, *tag_flags(PATHS), "--limit", 5, "--dry-run"]
    assert "past the limit of 5" in cli(*flags).err and cli(*flags, "--scale", "e_valve=0,10,0,1").status == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 2", "upgrade loopmark"),
        ("[loop]", "[[loop]]"),
        ("sever = 1\n[[loop]]", "Did you mean 'server'"),
        ("[[loop]]\nname = 'a'", "model is missing"),
        ("[[loop]]\nname = ''", "name should have at least 1 character"),
        ("model = 'm'\nserver = 's'\nlimit = 1\n" + "[[loop]]\nname = 'a'\ntags = {}\n" * 2, "two loops"),
    ],
)
def test_a_wrong_list_of_loops_is_named(text, said):
    Path("loops.toml").write_text(text)
    assert said in cli("protect", "--loops", "loops.toml").err
