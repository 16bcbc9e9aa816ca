"""The `implausible` alarm reaches the PLC."""

from pathlib import Path

from support.simulated_plc import Plc, nodes, tag_flags, tank_model
from support.watch_process import Watch


def test_a_plc_is_told():
    """The model's operating point is 10% off, and its loads may be 1%."""
    text = Path(tank_model("tank.toml")).read_text().replace("input_offset = 50", "input_offset = 40")
    Path("tank.toml").write_text(
        f'{text}[[disturbance]]\nkind = "drift"\ninput = "valve"\nrange = 1\nvariance = 1e-3\n'
    )
    flags = [*tag_flags(nodes("alarm", "verified")), "--limit", 5]
    with Plc() as plc, Watch("tank.toml", plc.url, *flags, command="protect") as guard:
        assert "below what valve explains" in guard.wait_for("alarm", kind="implausible")["cause"]
        assert plc.until(lambda status: status["alarm"][0] & 64)["verified"] == [False]
        assert guard.stop() == 1
