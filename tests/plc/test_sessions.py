"""Sessions with node-opcua: a busy server, a lost channel, a dead device, a late write, and trust."""

import hashlib
import re
import time
from pathlib import Path

import pytest
from support.command import cli
from support.node_plc import Running, sampler_of, wait_until
from support.relay import Relay
from support.simulated_plc import nodes

from loopmark.plc import backoff, server, writer
from loopmark.plc.opcua import channel

OURS = "state/loopmark/opcua-client.der"
DEAD = [{"service": "Read", "tags": "Tank2"}, {"service": "Set", "tags": "Tank2"}]


@pytest.fixture
def hasty(monkeypatch):
    """The attempts at 0 end soon after the first has timed out."""
    monkeypatch.setattr(server, "_PERSIST", 0.0)
    monkeypatch.setattr(server, "_TIMEOUTS", 1.5)


def through(relay):
    return f"opc.tcp://127.0.0.1:{relay.port}"


def test_a_busy_server_keeps_its_one_session_and_gets_its_zero(node_plc):
    busy = [{"service": "Read", "tags": "Tank1.Level", "status": "BadResourceUnavailable", "times": 1000}]
    with Running(sampler_of(node_plc.url, nodes())) as loop:
        loop.marks()
        node_plc.tell(rules=busy)
        loop.loses("BadResourceUnavailable", 5)
        assert node_plc.tank()["Bias"] == 0 and cli("tags", node_plc.url).status == 0
        node_plc.tell(rules=[])
        loop.marks()
        node_plc.tell(rules=[{"service": "Write", "status": "BadOutOfMemory", "times": 3}])
    status = node_plc.tell()
    assert not loop.error and status["tanks"][0]["Bias"] == 0 and not loop.told("disconnected")
    assert status["requests"]["CreateSession"] == 2 and status["sessions"] == 0  # one was that of `tags`


def test_attempts_come_ever_further_apart_up_to_a_limit(monkeypatch):
    now, attempts, waiting = [1.0], [], backoff.Backoff()
    monkeypatch.setattr(backoff, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    while now[0] < 14:
        if waiting.is_due:
            attempts.append(now[0] - 1)
            waiting.postpone()
        now[0] += 0.125
    waiting.reset()
    assert attempts == [0, 0.25, 0.75, 1.75, 3.75, 7.75, 11.75] and waiting.is_due


def test_a_lost_channel_takes_up_its_session_again_even_on_the_way_out(node_plc, monkeypatch):
    monkeypatch.setattr(writer, "_DOUBT", 0)  # a cut may catch a write on its way
    node_plc.tell(sessions=1)
    with Relay(node_plc) as relay, Running(sampler_of(through(relay), nodes())) as loop:
        loop.marks()
        node_plc.tell(rules=[{"service": "ActivateSession", "status": "BadResourceUnavailable", "times": 1}])
        relay.cut()
        wait_until(lambda: len(loop.told("connected")) == 2)
        loop.marks()
        loop.link.stopping = True
        relay.cut()
    status = node_plc.tell()
    assert not loop.error and status["tanks"][0]["Bias"] == 0 and "busy" in loop.told("note")[0]["message"]
    assert status["requests"]["CreateSession"] == 1 and status["requests"]["ActivateSession"] >= 3


def test_a_new_session_is_made_only_when_the_old_one_is_closed_or_gone(node_plc):
    with Running(sampler_of(node_plc.url, nodes())) as loop:
        loop.marks()
        node_plc.tell(forget=True)
        wait_until(lambda: len(loop.told("connected")) == 2)
        before = node_plc.tell()["requests"]
        ended = {"service": "Read", "status": "BadSessionNotActivated", "times": 1}
        node_plc.tell(rules=[ended, {"service": "ActivateSession", "status": "BadNotSupported", "times": 1}])
        wait_until(lambda: len(loop.told("connected")) == 3)
        loop.marks()
        after = node_plc.tell()["requests"]
    assert (before["CreateSession"], after["CreateSession"]) == (2, 3)
    assert after["CloseSession"] == before["CloseSession"] + 1


def test_a_session_in_which_nothing_succeeds_is_activated_anew(node_plc, monkeypatch):
    monkeypatch.setattr(channel, "_BARREN", 0)
    monkeypatch.setattr(channel, "_QUIET", 0.1)
    with Running(sampler_of(node_plc.url, nodes(), dt=60)) as loop:
        wait_until(lambda: node_plc.tank()["Bias"])
        node_plc.tell(rules=[{"service": "Read", "status": "BadUserAccessDenied"}])
        assert "refused every request" in wait_until(lambda: loop.told("disconnected"))[0]["reason"]
        node_plc.tell(rules=[])
    assert not loop.error and node_plc.tell()["requests"]["CreateSession"] == 1


def test_a_stop_does_not_wait_for_a_server_that_is_silent_at_the_start(node_plc):
    node_plc.tell(rules=[{"service": "Read", "tags": "Tank1"}])
    with Running(sampler_of(node_plc.url, nodes(), timeout=120)) as loop:
        wait_until(lambda: node_plc.tell()["held"])
    assert not loop.error and node_plc.tell()["sessions"] == 0 and "Write" not in node_plc.tell()["requests"]


def test_a_full_server_is_named_and_a_refused_user_leaves_no_session(node_plc):
    node_plc.tell(rules=[{"service": "ActivateSession", "status": "BadUserAccessDenied"}])
    assert "refused the user" in cli("tags", node_plc.url).err
    assert node_plc.tell(rules=[], sessions=0)["sessions"] == 0
    assert "Close another of its clients" in cli("tags", node_plc.url).err


def test_an_untrusted_certificate_is_named_and_once_trusted_it_keeps_a_short_session_up(node_plc):
    trust = cli("tags", node_plc.url, "--json").json["certificate"]
    said = cli("tags", node_plc.url, "--trust", trust).err
    assert "must trust loopmark's certificate" in said and str(Path(OURS).absolute()) in said
    assert hashlib.sha1(Path(OURS).read_bytes()).hexdigest() in said
    own = cli("tags", node_plc.url, "--trust", trust, "--certificate", OURS.replace(".der", ".pem"))
    assert "without its private key" in own.err

    before = node_plc.tell(trust=str(Path(OURS).absolute()), sessionMs=2000, keysMs=3000)["requests"]
    with Relay(node_plc) as relay, Running(sampler_of(through(relay), nodes(), dt=60, trust=trust)) as loop:
        wait_until(lambda: node_plc.tank()["Bias"])
        time.sleep(4.5)  # between two samples, and longer than both the session and the keys last
        assert not loop.told("disconnected")
        relay.cut()
        wait_until(lambda: len(loop.told("connected")) == 2)
    assert not loop.error and node_plc.tank()["Bias"] == 0
    assert node_plc.tell()["requests"]["CreateSession"] == before["CreateSession"] + 1


@pytest.mark.parametrize("rules", [DEAD, DEAD[1:]], ids=["reads and writes", "writes"])
def test_a_dead_device_costs_only_its_own_loop(node_plc, hasty, rules):
    samplers = [sampler_of(node_plc.url, nodes("heartbeat", tank=tank), timeout=1) for tank in (1, 2)]
    with Running(*samplers) as loops:
        loops.marks(loop=1)
        node_plc.tell(rules=rules)
        assert "--timeout" in loops.loses("no answer within 1 s", loop=1)
        loops.marks(3)
    assert not [each for each in loops.news[0] if re.search("session|request", getattr(each, "cause", ""))]
    assert "Tank2.Bias" in str(loops.error) and "Tank1" not in str(loops.error)
    status = node_plc.tell()
    assert status["tanks"][0]["Bias"] == 0 and status["requests"]["CreateSession"] == 1
    assert status["hints"]["Read"] == status["hints"]["Write"] == 1000


def test_a_device_that_is_dead_at_the_start_joins_later_and_hides_no_other_tags(node_plc):
    node_plc.tell(rules=[{"service": "Read", "tags": "Tank2", "status": "BadTimeout"}])
    listed = cli("tags", node_plc.url, "--find", "Level", "--json").json["tags"]
    assert [each["quality"] for each in listed] == ["Good", "BadTimeout"]
    assert "Nothing was written" in node_plc.excite(nodes(tank=2)).err
    samplers = [sampler_of(node_plc.url, nodes(tank=tank), session=str(tank)) for tank in (1, 2)]
    with Running(*samplers) as loops:
        loops.marks()
        loops.loses("cannot be read", loop=1)
        assert node_plc.tank(2)["writes"] == 0 and node_plc.tell(rules=[])["sessions"] == 2
        loops.marks(loop=1)
    assert not loops.error


def hold_one_write(node_plc):
    node_plc.tell(rules=[{"service": "SetNonzero", "tags": "Tank1.Bias", "times": 1}])
    wait_until(lambda: node_plc.tell()["held"])


def test_a_write_that_lands_after_the_zero_is_taken_off_again(node_plc, monkeypatch):
    monkeypatch.setattr(server, "_PERSIST", 60.0)
    with Running(sampler_of(node_plc.url, nodes(), timeout=1)) as loop:
        hold_one_write(node_plc)
        loop.link.stopping, writes = True, node_plc.tank()["writes"]
        wait_until(lambda: node_plc.tank()["writes"] > writes + 1)
        node_plc.tell(release=True)
    assert not loop.error and node_plc.tank()["Bias"] == 0


def test_a_write_that_may_land_after_the_exit_is_an_error(node_plc, hasty):
    node_plc.tell(rules=[{"service": "SetNonzero", "tags": "Tank1.Bias", "times": 1}])
    result = node_plc.excite(nodes(), "--timeout", 1)
    assert result.status == 2 and "bias may still be on" in result.err and writer.MAY_LAND in result.err
    assert node_plc.tank()["Bias"] == 0 != node_plc.tell(release=True)["tanks"][0]["Bias"]


@pytest.mark.parametrize("fate", ["cut off", "BadTimeout", "BadOutOfRange"])
def test_a_write_whose_fate_is_unknown_stays_in_doubt_for_a_while(node_plc, monkeypatch, fate):
    with Relay(node_plc) as relay, Running(sampler := sampler_of(through(relay), nodes())) as loop:
        if fate == "cut off":
            hold_one_write(node_plc)
            relay.cut()
        else:
            node_plc.tell(rules=[{"service": "SetNonzero", "tags": "Tank1.Bias", "status": fate, "times": 1}])
        loop.marks(3)
    assert (writer.MAY_LAND in str(loop.error)) == (fate != "BadOutOfRange") and node_plc.tank()["Bias"] == 0
    monkeypatch.setattr(writer, "_DOUBT", 0)
    assert not sampler.writer.may_land(None)
