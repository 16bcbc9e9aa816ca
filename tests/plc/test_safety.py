"""Nothing is written that should not be, and every way out takes the bias off."""

import contextlib
import datetime
import sys
import threading
import time
import traceback
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua
from asyncua.sync import Server
from support.command import cli
from support.node_plc import sampler_of
from support.ports import free_port
from support.relay import Relay
from support.simulated_plc import tag_flags, tank_model

from loopmark import LoopmarkError
from loopmark.plc import guards, link
from loopmark.plc.opcua.address import Address
from loopmark.plc.opcua.freshness import Freshness
from loopmark.plc.running_log import RunningLog
from loopmark.plc.sampler import Row
from loopmark.plc.wiring import wire_tags
from loopmark.runtime.source import Samples

VALUES = {"y": 1.0, "u": 1.0, "bias": 0.0, "setpoint": 50.0, "text": "on", "array": [1.0], "whole": 0}
TAGS = {"level": "ns=2;s=y", "valve": "ns=2;s=u", "e_valve": "ns=2;s=bias"}
IDLE = (lambda _: None, lambda: None, lambda: None)


@pytest.fixture(scope="module")
def _server():
    """Tags of every wrong kind. It keeps each write that reaches it."""
    server, port, writes = Server(), free_port(), []
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    space = server.register_namespace("urn:tests")
    made = {
        name: server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)
        for name, value in VALUES.items()
    }
    for name in made.keys() - {"y", "u"}:
        made[name].set_writable()
    server.nodes.objects.add_folder(ua.NodeId("folder", space), "folder")
    service = server.aio_obj.iserver.attribute_service
    write = service.write

    async def kept(request, user):
        writes.extend(each for each in request.NodesToWrite if each.NodeId.NamespaceIndex)  # 0 is its clock
        return await write(request, user)

    service.write = kept
    server.start()
    yield SimpleNamespace(url=f"opc.tcp://127.0.0.1:{port}", port=port, writes=writes, nodes=made, own=server)
    server.stop()


@pytest.fixture
def server(_server):
    _server.nodes["bias"].write_value(0.0)
    _server.writes.clear()
    return _server


def excite(url, tags, *more):
    sizes = ["--size", 1, "--limit", 5, "--dt", 0.05, "--samples", 10, "--timestamps", "none"]
    return cli("excite", url, *tag_flags(tags), *sizes, "-o", "log.csv", *more)


def biases(server):
    return [each.Value.Value.Value for each in server.writes if each.NodeId.Identifier == "bias"]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"level": "ns=2;s=absent"}, "is not on the server"),
        ({"level": "ns=2;s=text"}, "has the type String"),
        ({"level": "ns=2;s=array"}, "is an array"),
        ({"level": "ns=2;s=folder"}, "not a variable"),
        ({"level": "nsu=urn:other;s=y"}, "no namespace"),
        ({"level": "Tank.Level"}, "not a node id"),
        ({"level": "ns=2"}, "quotes around the semicolon"),
        ({"level": "ns=70000;i=1"}, "not a node id"),
        ({"e_valve": "ns=2;s=u"}, "not writable"),
        ({"e_valve": "ns=2;s=whole"}, "must be a Float or a Double"),
        ({"e_valve": "ns=2;s=setpoint"}, "may not be a bias at all"),
        ({"valve": "nsu=urn:tests;s=bias"}, "are the same node"),
        ({"heartbeat": "ns=2;s=bias"}, "are the same node"),
        ({"heartbeat": "ns=2;s=text"}, "has the type String"),
        ({"e_pump": "ns=2;s=setpoint"}, "No tag is given for pump"),
    ],
)
def test_a_wrong_tag_is_refused_before_any_write(server, change, said):
    result = excite(server.url, TAGS | change)
    assert result.status == 2 and said in result.err and not server.writes and not Path("log.csv").exists()


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--limit", "nan"], "--limit"),
        (["--limit", "-1"], "above 0"),
        (["--limit", "1,2"], "--limit"),
        (["--size", "0"], "above 0"),
        (["--dt", "0.001"], "cannot be kept"),
        (["-o", "log.xlsx"], "logs are written as"),
        (["--tag", "level=ns=2;s=u"], "two nodes"),
        (["--tag", "ns=2;s=u"], "SIGNAL=NODE"),
    ],
)
def test_a_wrong_flag_is_refused_before_any_write(server, more, said):
    result = excite(server.url, TAGS, *more)
    assert result.status == 2 and said in result.err and not server.writes


def test_a_dry_run_writes_nothing_and_a_real_one_only_the_named_tags(server):
    assert excite(server.url, TAGS, "--dry-run").status == 0
    flags = [tank_model("tank.toml"), server.url, *tag_flags(TAGS), "--limit", 5]
    assert cli("protect", *flags, "--dry-run", "--log", "run.csv").status == 0
    assert "Did you mean 'heartbeat'" in cli("protect", *flags, "--tag", "hartbeat=ns=2;s=whole").err
    assert not server.writes and not list(Path().glob("*.csv")) and not Path("state").exists()
    excite(server.url, TAGS | {"heartbeat": "ns=2;s=whole", "alarm": "ns=2;s=setpoint"})
    assert {each.NodeId.Identifier for each in server.writes} == {"bias", "whole"} and biases(server)[-1] == 0
    assert not any(each.Value.SourceTimestamp or each.Value.ServerTimestamp for each in server.writes)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_an_exception_at_any_line_leaves_the_bias_at_zero(server, monkeypatch):
    """Each line that runs after the first write fails once, in whichever thread runs it."""
    for name, value in {"link.POLL": 0.004, "server.FIRST": 0.004, "sampler.ON_TIME": 1000}.items():
        monkeypatch.setattr(f"loopmark.plc.{name}", value)
    folder, tried, failed = str(Path(link.__file__).parent), set(), [None]

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(folder):
            return None
        place = frame.f_code.co_filename, frame.f_lineno
        if event == "line" and not failed and place not in tried and any(biases(server)):
            tried.add(place)
            failed.append(place)
            raise KeyboardInterrupt if len(tried) % 2 else MemoryError
        return trace

    class Traced(link.Link):
        async def _open(self):
            """Nothing is written before this returns, and tracing it would double the test's time."""
            await super()._open()
            sys.settrace(trace)
            for frame, _ in traceback.walk_stack(None):
                frame.f_trace = trace

    while failed:
        server.writes.clear()
        failed.clear()
        running, others = Traced([sampler_of(server.url, TAGS, 2, dt=0.01)]), set(threading.enumerate())

        def run(running=running):
            sys.settrace(trace)
            with contextlib.suppress(BaseException):
                running.run(lambda *_: None, *IDLE)

        (owner := threading.Thread(target=run)).start()
        owner.join()
        for thread in set(threading.enumerate()) - others:
            thread.join(20)
        assert server.nodes["bias"].read_value() == 0, failed
    sys.setswitchinterval(0.005)
    assert len(tried) > 240


def test_the_bias_comes_off_while_nobody_checks_the_samples(server, monkeypatch):
    monkeypatch.setattr(link, "_UNATTENDED", 0.3)
    running, seen = link.Link([sampler_of(server.url, TAGS, dt=0.03)]), []

    def hear(_, news):
        if isinstance(news, Row) and news.e.any() and not seen:
            time.sleep(1.5)
            seen.append(server.nodes["bias"].read_value())
        running.stopping = bool(seen) and news.sample > 60 and isinstance(news, Row) and news.e.any()

    running.run(hear, *IDLE)
    assert seen == [0] and biases(server)[-1] == 0 != biases(server)[-2]


def test_a_new_session_follows_a_renumbered_namespace_and_refuses_another_tag_under_the_old_id(
    server, monkeypatch
):
    monkeypatch.setattr("loopmark.plc.writer._DOUBT", 0)  # the cut may catch a write on its way
    listed = server.own.get_node(ua.ObjectIds.Server_NamespaceArray)
    usual, causes = listed.read_value(), []
    with Relay(server) as relay:
        running = link.Link([sampler_of(f"opc.tcp://127.0.0.1:{relay.port}", TAGS, dt=0.03)])

        def hear(_, news):
            if isinstance(news, Row) and not causes:
                listed.write_value([*usual[:2], "urn:newcomer", usual[2]])
                causes.append("")
                relay.cut()
            causes.append(getattr(news, "cause", ""))
            if "has renumbered its nodes" in causes[-1]:  # it looked in namespace 3
                server.writes.clear()
                listed.write_value(usual)
                running.stopping = True

        running.run(hear, *IDLE)
    assert not any(biases(server)) and server.nodes["bias"].read_value() == 0
    binding = running._samplers[0].binding
    renamed = SimpleNamespace(**vars(binding.nodes["e_valve"]) | {"name": "pump"})
    assert "was bias and is now pump" in guards.wrong_node(binding.wiring, "e_valve", renamed, "bias")


def test_a_stale_timestamp_is_told_from_a_clock_that_is_merely_wrong():
    def stale(stamps, values=None):
        freshness, start = Freshness("source", 1.0), datetime.datetime(1999, 1, 1, tzinfo=datetime.UTC)
        answers = (
            ua.DataValue(float(value), SourceTimestamp=start + datetime.timedelta(seconds=stamp))
            for stamp, value in zip(stamps, values or range(len(stamps)), strict=True)
        )
        return [now for now, answer in enumerate(answers) if freshness.is_stale(answer, 5e3 + now)]

    assert stale([t * 0.999 for t in range(10_000)]) == []
    assert stale([0, 1, 1, 3], [7, 8, 8, 8]) == [2]
    assert stale([0.5, 1.5, 1.5, 3.5]) == [2]
    assert stale([0] * 300) == list(range(3, 300))
    set_back = stale([*range(10), *range(-3600, -3300)])
    assert set_back == list(range(10, set_back[-1] + 1)) and 60 < set_back[-1] < 140


def test_the_log_goes_on_after_half_a_row_and_leaves_a_strangers_file_alone():
    wiring = wire_tags(Address.parse("opc.tcp://127.0.0.1"), TAGS, [], 0.5, 5, "none")
    samples = Samples(2, np.array([[np.nan]]), np.array([[1.5]]), np.array([[0.25]]))
    for _ in range(2):
        assert RunningLog(Path("a.csv"), wiring).add(0.0, samples) is None
        with open("a.csv", "a") as file:
            file.write("1970-01")
    row = "1970-01-01T00:00:01.000000Z,,1.5,0.25\n"
    assert Path("a.csv").read_text() == f"time,level,valve,e_valve\n{row}{row}1970-01"
    Path("b.csv").write_text("mine")
    with pytest.raises(LoopmarkError, match="left alone"):
        RunningLog(Path("b.csv"), wiring)
    assert Path("b.csv").read_text() == "mine"
