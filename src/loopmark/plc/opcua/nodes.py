"""What a server says of its nodes, and a walk over all its tags."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.session import Session, is_good

REALS = ("Float", "Double")
NUMBERS = (*REALS, "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_ASKED = ("NodeClass", "BrowseName", "DataType", "ValueRank", "AccessLevel", "UserAccessLevel", "Value")
_READ, _WRITE = 1, 2  # bits of an access level (OPC 10000-3, 8.57)
_CONCRETE = range(1, 22)  # the data types whose ids are also those of their encodings


@dataclass(frozen=True)
class Node:
    """`name` is `None` if there is no such node, and `kind` if it is not a variable."""

    id: Any
    name: str | None
    kind: str | None
    scalar: bool
    readable: bool
    writable: bool
    value: Any
    quality: str

    def as_dict(self) -> dict[str, Any]:
        shown = self.value if isinstance(self.value, int | float | None) else str(self.value)[:60]
        return {
            "node": self.id.to_string(),
            "type": f"{self.kind}{'' if self.scalar else '[]'}",
            "access": "/".join(["read"] * self.readable + ["write"] * self.writable) or "none",
            "value": shown,
            "quality": self.quality,
        }


def parse_node(text: str) -> Any:
    """A node id, whose namespace may be given by its URI, as nsu=."""
    try:
        if re.match(r"(ns=\d+;|nsu=[^;]+;)?(i=\d+$|[sgb]=.)", text):
            node = ua.NodeId.from_string(text)
            ua.ua_binary.nodeid_to_binary(node)  # fails for a number that is too large
            return node
    except Exception:  # asyncua has several of its own, and struct's
        pass
    raise LoopmarkError(
        f"{text!r} is not a node id such as 'ns=2;s=Tank.Level'. A shell needs quotes around the semicolon. "
        "`loopmark tags` lists a server's."
    )


def locate(node: Any, namespaces: Sequence[str], earlier: Sequence[str] = ()) -> Any:
    """The node on a server with these namespaces. One that restarts may number them otherwise."""
    index, uri = node.NamespaceIndex, getattr(node, "NamespaceUri", None)
    uri = uri or (earlier[index] if 1 < index < len(earlier) else None)
    if uri and uri not in namespaces:
        raise LoopmarkError(f"The server has no namespace {uri}. `loopmark tags` lists its tags.")
    return ua.NodeId(node.Identifier, namespaces.index(uri) if uri else index)


async def describe(session: Session, ids: Sequence[Any]) -> list[Node]:
    columns = [await session.read(ids, ua.AttributeIds[name]) for name in _ASKED]
    return [_node(each, *answers) for each, *answers in zip(ids, *columns, strict=True)]


def _node(node: Any, *answers: Any) -> Node:
    family, name, declared, rank, access, own_access, value = (
        answer.Value.Value if is_good(answer.StatusCode) else None for answer in answers
    )
    kind = None
    if family == ua.NodeClass.Variable:
        # A vendor's own type, or an abstract one, shows how it is encoded only in its value.
        code = declared.Identifier if declared is not None and declared.NamespaceIndex == 0 else None
        kind = (ua.VariantType(code) if code in _CONCRETE else answers[-1].Value.VariantType).name
    allowed, status = (access or 0) & (own_access or 0), answers[-1].StatusCode
    return Node(
        id=node,
        name=name and name.Name,
        kind=kind,
        scalar=(rank is None or rank < 0) and not isinstance(value, list),
        readable=bool(allowed & _READ),
        writable=bool(allowed & _WRITE),
        value=value,
        quality=status.name if status else "Good",
    )


async def walk(
    session: Session, under: str | None, most: int, advance: Callable[[float], None]
) -> tuple[list[tuple[str, Node]], bool]:
    """The variables with their paths, and whether that is all of them within `most` nodes."""
    root = ua.NodeId(ua.ObjectIds.ObjectsFolder)
    if under:
        root = locate(parse_node(under), await session.namespaces())
        if (await describe(session, [root]))[0].name is None:
            raise LoopmarkError(f"The server has no node {under}. Leave --under out to see them all.")
    waiting, seen, found = [("", root)], {root}, []
    while waiting and len(seen) < most:
        advance(1 - len(waiting) / len(seen))
        path, parent = waiting.pop(0)
        for child in await session.children(parent):
            node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            # Namespace 0 is the server's account of itself.
            if node.NamespaceIndex and node not in seen and not getattr(child.NodeId, "ServerIndex", 0):
                seen.add(node)
                waiting.append((f"{path}/{child.BrowseName.Name}".lstrip("/"), node))
                found += waiting[-1:] * (child.NodeClass == ua.NodeClass.Variable)
    found.sort(key=lambda each: each[0])
    nodes = await describe(session, [node for _, node in found])
    return [(path, node) for (path, _), node in zip(found, nodes, strict=True)], not waiting
