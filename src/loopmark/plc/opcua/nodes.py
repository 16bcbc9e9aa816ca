"""Node ids, and what a server says of its nodes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.session import Session
from loopmark.plc.opcua.status import RequestFailed, good_value, is_good

REALS = ("Float", "Double")
SIGNED = {"SByte": 8, "Int16": 16, "Int32": 32, "Int64": 64}  # bits
NUMBERS = (*REALS, *SIGNED, "Byte", "UInt16", "UInt32", "UInt64")
_ASKED = ("NodeClass", "BrowseName", "DataType", "ValueRank", "AccessLevel", "UserAccessLevel")
_READ, _WRITE = 1, 2  # bits of an access level (OPC 10000-3, 8.57)
_CONCRETE = range(1, 22)  # the data types whose ids are also those of their encodings


@dataclass(frozen=True)
class Node:
    """`name` is `None` if there is no such node, and `kind` if it is not a variable.

    `unread` names an attribute that the server withheld. `failure` says why the request for values failed.
    """

    id: Any
    name: str | None
    kind: str | None
    scalar: bool
    readable: bool
    writable: bool
    value: Any
    quality: str
    name_space: int
    unread: str | None
    failure: str | None

    @property
    def step(self) -> tuple[int, str]:
        """The last step of its browse path."""
        return self.name_space, self.name or ""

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
        f"{text!r} is not a node id such as 'ns=2;s=Tank.Level', or a path such as /Tank/Level. A shell "
        "needs quotes around the semicolon. `loopmark tags` lists a server's."
    )


def renumber(index: int, namespaces: Sequence[str], earlier: Sequence[str], uri: str | None = None) -> int:
    """A server that restarts may number its namespaces otherwise, except 0 and its own, which is 1."""
    uri = uri or (earlier[index] if 1 < index < len(earlier) else None)
    if uri and uri not in namespaces:
        raise LoopmarkError(f"The server has no namespace {uri}. `loopmark tags` lists its tags.")
    return namespaces.index(uri) if uri else index


def locate(node: Any, namespaces: Sequence[str], earlier: Sequence[str] = ()) -> Any:
    """The node on a server with these namespaces."""
    uri = getattr(node, "NamespaceUri", None)
    return ua.NodeId(node.Identifier, renumber(node.NamespaceIndex, namespaces, earlier, uri))


async def describe(session: Session, ids: Sequence[Any]) -> list[Node]:
    """The values are asked for apart, since a gateway knows all the rest without its device."""
    attributes, failure = await session.read(ids, _ASKED), None
    try:
        values = await session.read(ids)
    except RequestFailed as error:
        status = ua.StatusCode(getattr(ua.StatusCodes, error.status, ua.StatusCodes.Bad))
        values, failure = [ua.DataValue(ua.Variant(), status)] * len(ids), str(error)
    return [
        _node(node, attributes[i * len(_ASKED) : (i + 1) * len(_ASKED)], values[i], failure)
        for i, node in enumerate(ids)
    ]


def _node(node: Any, attributes: Sequence[Any], answer: Any, failure: str | None) -> Node:
    family, name, declared, rank, access, own_access = map(good_value, attributes)
    value, kind, needed = good_value(answer), None, attributes[:2]
    if family == ua.NodeClass.Variable:
        # A vendor's own type, or an abstract one, shows how it is encoded only in its value.
        code = declared.Identifier if declared is not None and declared.NamespaceIndex == 0 else None
        kind, needed = (
            (ua.VariantType(code) if code in _CONCRETE else answer.Value.VariantType).name,
            attributes,
        )
    unread = [
        f"its {asked} reads {'as empty' if is_good(got.StatusCode) else got.StatusCode.name}"
        for asked, got in zip(_ASKED, needed, strict=False)
        # A value shows its own type and rank.
        if good_value(got) is None and (value is None or asked not in ("DataType", "ValueRank"))
    ]
    allowed, status = (access or 0) & (own_access or 0), (answer if name else attributes[1]).StatusCode
    return Node(
        id=node,
        name=name and name.Name,
        kind=kind,
        scalar=(rank is None or rank < 0) and not isinstance(value, list),
        readable=bool(allowed & _READ),
        writable=bool(allowed & _WRITE),
        value=value,
        quality=status.name if status else "Good",
        name_space=name.NamespaceIndex if name else 0,
        unread=next(iter(unread), None),
        failure=failure,
    )
