"""Browse paths, which say what a node is when a download has changed its id."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from asyncua import ua

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.session import OBJECTS, Path, Session, plain
from loopmark.plc.opcua.status import RequestFailed

_DEEPEST, _ROUTES = 32, 20  # levels above a node, and the ways up that are followed at once
_SEARCHED = 100_000  # nodes, on a server that does not name a node's parents
_UNSUPPORTED = ("BadServiceUnsupported", "BadNotSupported", "BadNotImplemented")


def is_path(text: str) -> bool:
    return text.startswith("/")


def as_text(path: Path) -> str:
    return "".join(f"/{name}" for _, name in path)


def spells(node: Any, path: Path) -> bool:
    """Whether an id is text with its own name and its parent's, which no download gives to another tag."""
    return isinstance(node.Identifier, str) and all(name in node.Identifier for _, name in path[-2:])


def _step(reference: Any) -> tuple[int, str]:
    return reference.BrowseName.NamespaceIndex, reference.BrowseName.Name or ""


async def follow(session: Session, text: str) -> tuple[Any, Path]:
    """The node at a path as `tags` shows it, which has no namespaces and whose names may have slashes."""
    routes: list[tuple[Any, Path]] = [(OBJECTS, ())]
    found: dict[Any, Path] = {}
    while routes:
        below = await session.browse([node for node, _ in routes])
        routes = [
            (plain(child.NodeId), (*path, _step(child)))
            for (_, path), children in zip(routes, below, strict=True)
            for child in children
            if f"{text}/".startswith(f"{as_text((*path, _step(child)))}/")
        ]
        found |= {node: path for node, path in routes if as_text(path) == text}
    if len(found) > 1:
        ids = " and ".join(node.to_string() for node in found)
        raise LoopmarkError(f"The server has several nodes at {text}: {ids}. Give the id of one.")
    if not found:
        raise LoopmarkError(f"The server has no node at {text}. `loopmark tags` lists the paths of its tags.")
    return found.popitem()


async def crawl(
    session: Session, root: Any, most: int, advance: Callable[[float], None], sought: Collection[Any] = ()
) -> tuple[dict[Any, Path], bool]:
    """The variables below a node, and whether that is all of them. It ends early once it has all `sought`."""
    waiting: list[tuple[Any, Path]] = [(root, ())]
    seen = {root}
    found: dict[Any, Path] = {}
    while waiting and len(seen) < most and not (sought and all(node in found for node in sought)):
        advance(1 - len(waiting) / len(seen))
        parents, waiting = waiting[: session.most["browse"]], waiting[session.most["browse"] :]
        below = await session.browse([node for node, _ in parents])
        for (_, path), children in zip(parents, below, strict=True):
            if len(seen) >= most:
                return found, False
            for child in children:
                node = plain(child.NodeId)
                if node.NamespaceIndex and node not in seen:  # namespace 0 is the server's account of itself
                    seen.add(node)
                    waiting.append((node, (*path, _step(child))))
                    if child.NodeClass == ua.NodeClass.Variable:
                        found[node] = waiting[-1][1]
    return found, not waiting


async def trace(session: Session, names: Mapping[Any, tuple[int, str]]) -> dict[Any, Path]:
    """For those of these nodes that have one, a path that leads to the node and to no other."""
    try:
        found = await _climb(session, names)
        # A server need not know a node's parents. An id that is text is not worth the search.
        if sought := [node for node in names if node not in found and not isinstance(node.Identifier, str)]:
            paths, _ = await crawl(session, OBJECTS, _SEARCHED, lambda _: None, sought)
            found |= await _unique(session, [(node, paths[node]) for node in sought if node in paths])
    except RequestFailed as error:
        if error.status not in _UNSUPPORTED:
            raise
        return {}
    return found


async def _climb(session: Session, names: Mapping[Any, tuple[int, str]]) -> dict[Any, Path]:
    """A route is a node, the ancestor that has been reached, and the path from that ancestor down."""
    routes: list[tuple[Any, Any, Path]] = [(node, node, (name,)) for node, name in names.items()]
    found: dict[Any, Path] = {}
    for _ in range(_DEEPEST):
        reached = list(dict.fromkeys(ancestor for _, ancestor, _ in routes))
        parents = dict(zip(reached, await session.browse(reached, upward=True), strict=True))
        routes = [
            (node, plain(parent.NodeId), (_step(parent), *path))
            for node, ancestor, path in routes
            for parent in parents[ancestor]
        ]
        found |= await _unique(session, [(node, path[1:]) for node, top, path in routes if top == OBJECTS])
        routes = [each for each in routes if each[0] not in found and each[1] != OBJECTS]
        routes = routes[: _ROUTES * len(names)]
    return found


async def _unique(session: Session, candidates: list[tuple[Any, Path]]) -> dict[Any, Path]:
    targets = await session.translate([path for _, path in candidates])
    return {node: path for (node, path), there in zip(candidates, targets, strict=True) if there == {node}}
