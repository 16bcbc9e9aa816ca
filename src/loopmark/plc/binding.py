"""Finding a loop's nodes in a session, and making sure that they stay the same tags.

loopmark remembers each tag's namespace and browse path. It checks the paths whenever it reconnects or a
request has failed, and the namespaces at every read. A download need not end the session, so a path is also
checked before every write, unless the id is text that has the names of the tag and its parent. That check
is one more request a sample.

A tag whose id is a number is refused if no path leads to it alone. Paths are not remembered from one run to
the next. A download that falls between a check and its write can still send that one write to another tag.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc import guards
from loopmark.plc.opcua.nodes import Node, describe, locate, parse_node, renumber
from loopmark.plc.opcua.paths import as_text, follow, is_path, spells, trace
from loopmark.plc.opcua.session import NAMESPACES, Path, Session, namespaces_in
from loopmark.plc.opcua.status import RequestFailed
from loopmark.plc.wiring import MANUAL, Wiring

_CHANGED = ("BadNodeIdUnknown", "BadTypeMismatch")  # what a download does to a node that had passed


class Unreadable(LoopmarkError):
    """The nodes are there, but their device gives no value to check. It may later."""


class Renumbered(LoopmarkError):
    """The nodes are no longer those that were checked."""


class Binding:
    """It remembers each node's browse path, so that no download can put another tag in a known one's place.

    `session` is the one in which `nodes` hold, if they still do. `ids` are those of the first session.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.session: Session | None = None
        self.nodes: dict[str, Node] = {}
        self.ids: dict[str, Any] = {}
        self._names: dict[str, str | None] = {}
        self._paths: dict[str, Path] = {}
        self._first_namespaces: list[str] = []
        self._namespaces: list[str] = []
        self._noticed: set[tuple[str, str]] = set()

    async def bind(self, session: Session) -> None:
        namespaces, tags = await session.namespaces(), self.wiring.tags
        try:
            nodes = await (self._look_again if self.ids else self._look_first)(session, namespaces)
        except Renumbered:
            self.session = None
            raise
        for signal, node in nodes.items():
            if node.failure:
                raise Unreadable(f"The values of the tags cannot be read. {node.failure}")
            if not self._is_known(signal, node):
                self._vet(signal, node, tags[signal])
        self.nodes, self._namespaces, self.session = nodes, namespaces, session

    async def _look_first(self, session: Session, namespaces: list[str]) -> dict[str, Node]:
        tags, ids, paths = self.wiring.tags, {}, {}
        for signal, tag in tags.items():
            if is_path(tag):
                ids[signal], paths[signal] = await follow(session, tag)
            else:
                ids[signal] = locate(parse_node(tag), namespaces)
        nodes = await self._describe(session, ids)
        traced = await trace(
            session, {node.id: node.step for signal, node in nodes.items() if signal not in paths}
        )
        paths |= {signal: traced[node] for signal, node in ids.items() if node in traced}
        for signal, node in ids.items():
            if signal not in paths and not isinstance(node.Identifier, str):
                raise LoopmarkError(
                    f"{signal}={tags[signal]} has no browse path of its own, so nothing would show if a "
                    "download gave its id to another tag. Let this user browse to it, under names that no "
                    "other tag has."
                )
        self._names = {signal: node.name for signal, node in nodes.items()}
        self._paths, self._first_namespaces, self.ids = paths, namespaces, ids
        return nodes

    async def _look_again(self, session: Session, namespaces: list[str]) -> dict[str, Node]:
        """A tag that was given by its path goes with the path. One that was given by its id must not move."""
        ids = await self._whereabouts(session, namespaces, list(self.ids))
        for signal, node in ids.items():
            tag = self.wiring.tags[signal]
            if not is_path(tag) and node != locate(self.ids[signal], namespaces, self._first_namespaces):
                path = as_text(self._paths[signal])
                raise Renumbered(
                    f"{signal}={tag} was {path}, which is now {node.to_string()}. The server has renumbered "
                    "its nodes, so the loop is not watermarked. Start again with paths in place of ids, as "
                    f"in {signal}={path}."
                )
        return await self._describe(session, ids)

    async def _whereabouts(
        self, session: Session, namespaces: list[str], signals: Sequence[str]
    ) -> dict[str, Any]:
        """The ids that these signals' tags have now."""
        ids = {}
        targets = await self._translate(session, namespaces, [s for s in signals if s in self._paths])
        for signal in signals:
            if signal not in targets:
                ids[signal] = locate(self.ids[signal], namespaces, self._first_namespaces)
            elif len(targets[signal]) == 1:
                (ids[signal],) = targets[signal]
            else:
                raise Renumbered(
                    f"The server now has {len(targets[signal]) or 'no'} nodes at "
                    f"{as_text(self._paths[signal])}, where {signal} was. If the tag has moved for good, "
                    "start again with its new path."
                )
        return ids

    async def _translate(
        self, session: Session, namespaces: list[str], signals: Sequence[str]
    ) -> dict[str, set[Any]]:
        paths = [
            tuple((renumber(space, namespaces, self._first_namespaces), name) for space, name in path)
            for path in (self._paths[signal] for signal in signals)
        ]
        return dict(zip(signals, await session.translate(paths), strict=True))

    async def _describe(self, session: Session, ids: dict[str, Any]) -> dict[str, Node]:
        nodes = dict(zip(ids, await describe(session, list(ids.values())), strict=True))
        faults = [
            f"{signal}={self.wiring.tags[signal]} {fault}"
            for signal, node in nodes.items()
            if (fault := guards.wrong_node(self.wiring, signal, node, self._names.get(signal)))
        ]
        if faults:
            raise Renumbered(" ".join(faults))
        return nodes

    def _is_known(self, signal: str, node: Node) -> bool:
        known = self.nodes.get(signal)
        return known is not None and (known.id, known.kind) == (node.id, node.kind)

    def _vet(self, signal: str, node: Node, label: str) -> None:
        if fault := guards.unreadable(self.wiring, signal, node):
            raise Unreadable(f"{signal}={label} {fault}")
        if fault := guards.wrong_value(self.wiring, signal, node):
            raise LoopmarkError(f"{signal}={label} {fault}")

    @property
    def movable(self) -> list[str]:
        """The signals whose ids a download could give to other tags."""
        return [signal for signal, path in self._paths.items() if not spells(self.nodes[signal].id, path)]

    async def confirm(self, session: Session, signals: Sequence[str]) -> None:
        """Before each write, since a download need not end the session."""
        for signal, there in (await self._translate(session, self._namespaces, signals)).items():
            if there != {self.nodes[signal].id}:
                self.session = None
                raise Renumbered(f"The server has renumbered {as_text(self._paths[signal])}.")

    async def read(self, session: Session, signals: Sequence[str]) -> list[Any]:
        """The namespaces are read in the same request, for a server that moves them under a session."""
        *answers, listed = await session.read([*(self.nodes[signal].id for signal in signals), NAMESPACES])
        if namespaces_in(listed)[: len(self._namespaces)] != self._namespaces:
            self.session = None
            raise Renumbered("The server has renumbered its namespaces.")
        self.notice("read", {signal: got.StatusCode for signal, got in zip(signals, answers, strict=True)})
        return answers

    def notice(self, use: str, statuses: Mapping[str, Any]) -> None:
        """A status that hints at a download has the tags checked again, once for as long as it lasts."""
        for signal, status in statuses.items():
            if status is None or status.name not in _CHANGED:
                self._noticed.discard((use, signal))
            elif (use, signal) not in self._noticed:
                self.session = None
                self._noticed.add((use, signal))

    async def find(self, session: Session, signal: str) -> Node:
        """The tag that was written, under whatever id it has now, so that it can be set to 0."""
        if session is self.session:
            with suppress(Renumbered):
                with suppress(RequestFailed):  # a server that is too busy to be read may still take the 0
                    await self.read(session, [])
                await self.confirm(session, [signal] * (signal in self.movable))
                return self.nodes[signal]
        ids = await self._whereabouts(session, await session.namespaces(), [signal])
        node = (await self._describe(session, ids))[signal]
        if not self._is_known(signal, node):
            self._vet(signal, node, node.id.to_string())
        return node

    def requests(self) -> int:
        """How many a sample takes to get its biases written, under the server's limits."""
        assert self.session is not None
        wiring, most = self.wiring, self.session.most
        read = len(wiring.outputs) + wiring.has(MANUAL) + 1
        sizes = {"read": read, "translate": len(self.movable), "write": len(wiring.written)}
        return sum(math.ceil(size / most[service]) for service, size in sizes.items())

    def label(self, signal: str) -> str:
        """For someone who must find the tag by hand, when its id may be another's."""
        tag = self.wiring.tags[signal]
        return as_text(self._paths[signal]) if signal in self.movable else tag


def refuse_shared(bindings: Sequence[Binding]) -> None:
    """A node that is written has no other use, in any loop."""
    uses: dict[tuple[str, Any], list[tuple[str, bool]]] = {}
    for binding in bindings:
        wiring = binding.wiring
        for signal, node in binding.ids.items():
            label = f"{signal} of {wiring.name}" if len(bindings) > 1 else signal
            uses.setdefault((str(wiring.address), node), []).append((label, signal in wiring.written))
    for (_, node), own in uses.items():
        if len(own) > 1 and any(written for _, written in own):
            raise LoopmarkError(
                f"{' and '.join(label for label, _ in own)} are the same node, {node.to_string()}, and it "
                "would be written. Give each its own tag."
            )
