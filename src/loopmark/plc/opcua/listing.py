"""All of a server's tags, for `tags`."""

import asyncio
from collections.abc import Callable
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.nodes import Node, describe, locate, parse_node
from loopmark.plc.opcua.paths import as_text, crawl, follow, is_path
from loopmark.plc.opcua.session import OBJECTS, Path, Session

_AT_ONCE = 8  # folders


async def walk(
    session: Session, under: str | None, most: int, advance: Callable[[float], None]
) -> tuple[list[tuple[str, Node]], bool]:
    """The variables with their paths, and whether that is all of them within `most` nodes."""
    paths, whole = await crawl(session, await _root(session, under), most, advance)
    nodes = await describe(session, list(paths))
    if any(node.failure for node in nodes):  # a dead device, which need not hide the values of the others
        folders: dict[Path, list[Any]] = {}
        for node, path in paths.items():
            folders.setdefault(path[:-1], []).append(node)
        groups, nodes = list(folders.values()), []
        for first in range(0, len(groups), _AT_ONCE):
            advance(first / len(groups))
            asked = (describe(session, ids) for ids in groups[first : first + _AT_ONCE])
            nodes += [each for group in await asyncio.gather(*asked) for each in group]
    return sorted(((as_text(paths[each.id])[1:], each) for each in nodes), key=lambda each: each[0]), whole


async def _root(session: Session, under: str | None) -> Any:
    if not under:
        return OBJECTS
    if is_path(under):
        return (await follow(session, under))[0]
    root = locate(parse_node(under), await session.namespaces())
    if (await describe(session, [root]))[0].name is None:
        raise LoopmarkError(f"The server has no node {under}. Leave --under out to see them all.")
    return root
