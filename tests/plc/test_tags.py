"""Tags on node-opcua: downloads that renumber them, guards that cannot read, limits, and scales."""

import itertools
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.command import cli
from support.keys import KEY, NONCE
from support.node_plc import Running, sampler_of, wait_until
from support.simulated_plc import nodes

from loopmark import Key
from loopmark.plc.carriage import Carriage
from loopmark.plc.scaling import Scale
from loopmark.plc.writer import within
from loopmark.watermark.shape import Watermark
from loopmark.watermark.stream import Stream

NUMBERED = {"level": "ns=2;i=100", "valve": "ns=2;i=101", "e_valve": "ns=2;i=102", "heartbeat": "ns=2;i=104"}
PATHS = {"level": "/Tank1/Level", "valve": "/Tank1/Valve", "e_valve": "/Tank1/Bias"}
SWAP = {"download": True, "order": [2, 1]}
LIMITS = {"Read": 3, "Write": 1, "Browse": 2, "TranslateBrowsePathsToNodeIds": 2}


@pytest.mark.parametrize(("new_session", "parents"), [(False, True), (True, False)])
def test_renumbered_nodes_stop_the_loop_until_they_match_again(node_plc, new_session, parents):
    node_plc.tell(download=True, ids="numbers", parents=parents)
    with Running(sampler_of(node_plc.url, NUMBERED)) as loop:
        loop.marks()
        node_plc.tell(afterWrite=SWAP | {"forget": new_session})
        loop.loses("level=ns=2;i=100 was /Tank1/Level, which is now ns=2;i=200")
        assert node_plc.tank()["Bias"] == 0
        node_plc.tell(download=True, order=[1, 2])
        loop.marks()
    assert not loop.error and node_plc.tank()["Bias"] == 0 and node_plc.tank(2)["writes"] == 0


@pytest.mark.parametrize("order", [[2, 1], [2]], ids=["moved", "gone"])
def test_the_last_zero_goes_to_its_own_tank_or_to_none(node_plc, monkeypatch, order):
    monkeypatch.setattr("loopmark.plc.server._PERSIST", 1.0 if order == [2] else 60.0)
    monkeypatch.setattr("loopmark.plc.server._TIMEOUTS", 0)
    node_plc.tell(download=True, ids="numbers", put={"Tank2.Bias": 2})
    with Running(sampler_of(node_plc.url, NUMBERED, dt=60)) as loop:
        wait_until(lambda: node_plc.tank()["Bias"])
        node_plc.tell(download=True, order=order)
    assert (node_plc.tank(2)["Bias"], node_plc.tank(2)["writes"]) == (2, 0)
    if order == [2]:
        assert "may still be on the plant: /Tank1/Bias" in str(loop.error)
    else:
        assert not loop.error and node_plc.tank()["Bias"] == 0


@pytest.mark.parametrize(
    ("ids", "tags", "download"),
    [
        ("numbers", PATHS, SWAP),
        ("twins", {signal: tag.replace("Tank1", "Tank") for signal, tag in nodes().items()}, SWAP),
        ("names", nodes(), {"download": True, "types": {"Bias": "Double"}}),
    ],
    ids=["paths", "namespaces", "type"],
)
def test_a_loop_follows_its_own_tags_through_a_download(node_plc, ids, tags, download):
    node_plc.tell(download=True, ids=ids)
    with Running(sampler_of(node_plc.url, tags)) as loop:
        loop.marks()
        node_plc.tell(afterWrite=download)
        loop.loses("checked again")
        loop.marks(2)
    assert not loop.error and node_plc.tank()["Bias"] == 0 and node_plc.tank(2)["writes"] == 0


@pytest.mark.parametrize(
    ("orders", "tags", "said"),
    [
        (
            {"quality": {"Tank1.Setpoint": "UncertainLastUsableValue"}},
            {"e_valve": "/Tank1/Setpoint"},
            "set-p",
        ),
        ({"quality": {"Tank1.Bias": "BadNoCommunication"}}, {}, "quality is BadNoCommunication"),
        ({"put": {"Tank1.Bias": "NaN"}}, {}, "holds nan"),
        ({"access": {"Bias": "CurrentWrite"}}, {}, "--allow-write-only"),
        ({"quality": {"Tank1.Bias.AccessLevel": "BadOutOfMemory"}}, {}, "AccessLevel reads BadOutOfMemory"),
        ({"quality": {"Tank1.Level.BrowseName": "BadNotReadable"}}, {}, "BrowseName reads BadNotReadable"),
        ({"rules": [{"service": "Read", "status": "BadInternalError"}]}, {}, "BadInternalError"),
        ({"types": {"Bias": "Int16"}}, {}, "signed integer with a --scale"),
        ({"ids": "numbers", "rules": [{"service": "Browse", "status": "BadNotSupported"}]}, NUMBERED, "path"),
        ({"ids": "twins"}, {"level": "/Tank/Level"}, "several nodes at /Tank/Level"),
        ({}, {"level": "/Tank1/Lev"}, "no node at /Tank1/Lev"),
        ({}, {"heartbeat": "/Tank1/Bias"}, "are the same node"),
    ],
)
def test_a_guard_that_cannot_be_sure_refuses(node_plc, orders, tags, said):
    node_plc.tell(download=True, **orders)
    result = node_plc.excite(nodes() | tags)
    assert result.status == 2 and said in result.err and "Write" not in node_plc.tell()["requests"]


def test_a_write_only_bias_and_a_server_that_cannot_browse_can_still_be_used(node_plc):
    rules = [{"service": "Browse", "status": "BadServiceUnsupported"}]
    node_plc.tell(download=True, access={"Bias": "CurrentWrite"}, rules=rules)
    result = node_plc.excite(nodes(), "--allow-write-only")
    assert "bias is 0 again" in result.out + result.err
    assert node_plc.tank()["Bias"] == 0 < node_plc.tank()["largestBias"]


@pytest.mark.parametrize("kind", ["limits", "unpublished"])
def test_every_request_keeps_to_the_servers_limits(node_plc, kind):
    node_plc.tell(download=True, ids="numbers", spare=4, page=5, **{kind: LIMITS | {"points": 1}})
    listed = cli("tags", node_plc.url, "--json").json
    assert listed["complete"] and [each["quality"] for each in listed["tags"]] == ["Good"] * 24
    with Running(sampler_of(node_plc.url, NUMBERED, dt=0.3)) as loop:
        loop.marks(2)
    status = node_plc.tell()
    assert not loop.error and status["tanks"][0]["Heartbeat"] and status["requests"]["BrowseNext"]
    if kind == "limits":
        assert {service: status["largest"][service] for service in LIMITS} == LIMITS | {"Browse": 1}
        found = node_plc.excite(NUMBERED, "--dry-run", "--json")
        assert found.json["requests"] == 5 and "given by number" in found.err


def test_excite_names_a_command_in_counts_and_its_advice_cures_that(node_plc):
    node_plc.tell(
        download=True, types={"Valve": "Int16"}, counts={"Valve": 276.48}, put={"Tank1.Valve": 13824}
    )
    result = node_plc.excite(nodes(), samples=40)
    assert result.status == 2 and "different units" in result.err and "Next:" not in result.out
    advice = re.search(r"--scale valve=0,([\d.]+),0,1", result.err)
    assert float(advice[1]) == pytest.approx(276.48, rel=0.2)


def test_scaled_tags_are_logged_and_limited_in_the_stated_units(node_plc):
    counts = dict.fromkeys(("Level", "Valve", "Bias"), 276.48)
    put = {"Tank1.Valve": 13824}
    node_plc.tell(download=True, types=dict.fromkeys(counts, "Int16"), counts=counts, put=put)
    scales = ["level=0,27648,2,4", "valve=0,27648,0,100", "e_valve=5529.6,27648,20,100"]
    flags = [part for each in scales for part in ("--scale", each)]
    result = node_plc.excite(nodes(), *flags, "--size", 4, "--limit", 1, samples=12)
    log, tank = pl.read_csv("log.csv"), node_plc.tank()
    assert "go to ±276.48" in result.err and (tank["largestBias"], tank["Bias"]) == (276, 0)
    assert log["e_valve"].abs().max() == 1 and "did not keep" not in result.err
    assert log["level"].mean() == pytest.approx(3, abs=0.1) and log["valve"].mean() == pytest.approx(
        50, abs=5
    )
    coarse = node_plc.excite(nodes(), "--scale", "e_valve=0,1,0,1")
    assert "limit is 5 counts" in coarse.err and node_plc.tank()["writes"] == tank["writes"]


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--scale", "valve"], "SIGNAL=A,B,C,D"),
        (["--scale", "valve=276"], "four numbers"),
        (["--scale", "valve=1,1,0,100"], "two different values"),
        (["--scale", "valve=0,1,5,5"], "four numbers"),
        (["--scale", "valve=0,nan,0,1"], "four numbers"),
        (["--scale", "valv=0,1,0,2"], "Did you mean 'valve'"),
        (["--scale", "heartbeat=0,1,0,2"], "no units"),
        (["--scale", "valve=0,1,0,2"] * 2, "two scales"),
        (["--timeout", "0"], "--timeout is in seconds"),
        (["--timeout", "nan"], "--timeout is in seconds"),
    ],
)
def test_a_wrong_scale_or_timeout_is_refused_before_connecting(node_plc, more, said):
    result = node_plc.excite(nodes(), *more)
    assert result.status == 2 and said in result.err and not node_plc.tell()["requests"]


@given(st.floats(), st.floats(1e-30, 1e30), st.sampled_from(["Float", "Double"]))
def test_no_value_goes_past_the_limit_even_as_a_float(value, limit, kind):
    held = within(value, limit, kind)
    assert abs(float(np.float32(held)) if kind == "Float" else held) <= limit
    assert not abs(value) < limit or held == pytest.approx(value, rel=1e-6, abs=1e-40)


@given(st.floats(), st.floats(100, 3e4))
def test_no_integer_bias_is_rounded_past_its_limit(value, limit):
    held = within(value, limit, "Int16")
    assert held == int(held) and abs(held) <= limit and held == -within(-value, limit, "Int16")
    assert not abs(value) < limit or abs(held - value) < 1


def test_a_scale_is_exact_at_its_ends_and_can_turn_an_auto_tag_into_manual():
    valve, manual = Scale(5530, 27648, 0.1, 99.7), Scale(1, 0, 0, 1)
    assert [valve.from_tag(5530), valve.from_tag(27648), valve.of_difference().from_tag(0)] == [0.1, 99.7, 0]
    assert [manual.from_tag(1.0), manual.from_tag(0.0)] == [0, 1]


@pytest.mark.parametrize(
    ("carried", "other_units", "doubted"),
    [
        (lambda e: e, False, False),
        (lambda e: 276 * e, True, None),
        (lambda e: -e, True, None),
        (lambda e: 0.5 * e, False, True),
        (lambda e: 0.01 * e, True, None),
        (lambda e: np.maximum(e, 0), False, True),
        (lambda e: np.roll(e, 1), False, True),
        (lambda e: np.convolve(e, 0.3 * 0.7 ** np.arange(30))[: len(e)], False, True),
        (lambda e: 0 * e, False, True),
    ],
    ids=["whole", "counts", "reversed", "halved", "a fraction", "at a limit", "late", "filtered", "absent"],
)
def test_other_units_are_told_from_a_command_that_hides_part_of_its_bias(carried, other_units, doubted):
    e, moves = np.random.default_rng(1).normal(size=(2, 300))
    found = Carriage.fit("valve", 50 + carried(e + 0.1 * np.cumsum(moves)), e)
    assert found.has_other_units == other_units and (other_units or bool(found.doubt()) == doubted)


def test_under_a_one_sided_limit_the_bets_are_chosen_before_their_watermark_is_written(node_plc, monkeypatch):
    monkeypatch.setattr("loopmark.plc.sampler.ON_TIME", 1000)  # no sample is late, however busy the machine
    node_plc.tell(biasMin=0, ramp=0.01)
    with Running(sampler_of(node_plc.url, nodes(), dt=0.06)) as loop:
        loop.marks(25)
    rows = loop.news[0]
    drawn = Stream(Key(KEY), NONCE, Watermark.white(np.eye(1))).samples(0, len(rows))
    for before, row in itertools.pairwise(rows):
        assert row.e == (0.0 if "unwritten" in before.faults else drawn[row.sample])
    assert any(row.e < 0 and "unwritten" in row.faults for row in rows)
