"""Finding a loop's nodes in a session, and checking each before anything is written to it."""

from collections.abc import Sequence
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.nodes import NUMBERS, REALS, Node, describe, locate, parse_node
from loopmark.plc.opcua.session import Session
from loopmark.plc.wiring import Wiring


class Binding:
    """It remembers the first session, so that no later one can put another tag in a known one's place."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.nodes: dict[str, Node] = {}
        self._namespaces: list[str] = []

    async def bind(self, session: Session, signals: Sequence[str] | None = None) -> None:
        signals, namespaces = signals or list(self.wiring.tags), await session.namespaces()
        ids = [locate(parse_node(self.wiring.tags[each]), namespaces, self._namespaces) for each in signals]
        nodes = dict(zip(signals, await describe(session, ids), strict=True))
        faults = [
            f"{signal}={self.wiring.tags[signal]} {fault}"
            for signal, node in nodes.items()
            if (fault := self._fault(signal, node))
        ]
        if faults:
            raise LoopmarkError(" ".join(faults))
        self.nodes, self._namespaces = self.nodes | nodes, self._namespaces or namespaces

    def _fault(self, signal: str, node: Node) -> str | None:
        wiring, earlier = self.wiring, self.nodes.get(signal)
        is_bias, is_written = signal in wiring.biases, signal in wiring.written
        if node.name is None:
            return f"is not on the server ({node.quality}). `loopmark tags {wiring.address}` lists what is."
        if earlier and earlier.name != node.name:
            return f"was {earlier.name} and is now {node.name}. Give the tag's new id, and start again."
        if node.kind is None or not node.scalar:
            return f"is {'an array' if node.kind else 'not a variable'}. Name a tag that holds one number."
        if is_written and not node.writable:
            return "is not writable for this user. Allow that on the server."
        if not is_written and not node.readable:
            return "is not readable for this user. Allow that on the server."
        if is_bias and node.kind not in REALS:
            return f"has the type {node.kind}, and a bias must be a Float or a Double. Declare it as REAL."
        # Null is the type of a value that is Bad now. One that is only read can wait.
        if node.kind not in (*NUMBERS, "Boolean", *["Null"] * (not is_written)):
            return f"has the type {node.kind}. Name a tag that holds a number."
        if is_bias and not earlier and abs(node.value or 0.0) > wiring.limits[signal[2:]]:
            return (
                f"holds {node.value:g}, which is past the limit, so it may not be a bias at all. If it is, "
                "set it to 0 first."
            )
        return None


def refuse_shared(bindings: Sequence[Binding]) -> None:
    """A node that is written has no other use, in any loop."""
    uses: dict[tuple[str, Any], list[tuple[str, bool]]] = {}
    for binding in bindings:
        wiring = binding.wiring
        for signal, node in binding.nodes.items():
            label = f"{signal} of {wiring.name}" if len(bindings) > 1 else signal
            uses.setdefault((str(wiring.address), node.id), []).append((label, signal in wiring.written))
    for (_, node), own in uses.items():
        if len(own) > 1 and any(written for _, written in own):
            raise LoopmarkError(
                f"{' and '.join(label for label, _ in own)} are the same node, {node.to_string()}, and it "
                "would be written. Give each its own tag."
            )
