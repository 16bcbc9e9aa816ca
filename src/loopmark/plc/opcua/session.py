"""The services that loopmark uses, in requests no larger than the server takes."""

import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.channel import Channel
from loopmark.plc.opcua.status import RequestFailed, good_value, is_good

Path = tuple[tuple[int, str], ...]  # the namespace and name of each node below the Objects folder
OBJECTS, NAMESPACES = ua.NodeId(ua.ObjectIds.ObjectsFolder), ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
_HIERARCHY = ua.NodeId(ua.ObjectIds.HierarchicalReferences)
_BATCH = 100  # nodes in one request, unless the server takes fewer
_REFERENCES = 1000  # of one node in one answer
# Below Server/ServerCapabilities (OPC 10000-5, 6.3.2 and 6.3.11). Each node browsed may need a continuation.
_LIMITS = (
    ("read", "OperationLimits_MaxNodesPerRead"),
    ("write", "OperationLimits_MaxNodesPerWrite"),
    ("translate", "OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds"),
    ("browse", "OperationLimits_MaxNodesPerBrowse"),
    ("browse", "MaxBrowseContinuationPoints"),
)
_TOO_LARGE = (
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
)


class _HintedHeader(ua.RequestHeader):
    """It keeps its timeout hint when asyncua, told to wait for ever, sets that to 0."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "TimeoutHint" or value:
            super().__setattr__(name, value)


class Session(Channel):
    def __init__(self, client: Client, timeout: float) -> None:
        super().__init__(client, timeout)
        self.most = {service: _BATCH for service, _ in _LIMITS}  # nodes in one request
        self.server_started: Any = None

    async def read_limits(self) -> None:
        """The limit on reading is read alone, since it may be 1. A limit that is absent or 0 is none."""
        for limits in (_LIMITS[:1], _LIMITS[1:]):
            ids = [
                ua.NodeId(getattr(ua.ObjectIds, f"Server_ServerCapabilities_{name}")) for _, name in limits
            ]
            with suppress(RequestFailed):
                for (service, _), answer in zip(limits, await self.read(ids), strict=True):
                    if isinstance(limit := good_value(answer), int) and limit > 0:
                        self.most[service] = min(self.most[service], limit)
        with suppress(RequestFailed):
            (started,) = await self.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_StartTime)])
            self.server_started = good_value(started)

    async def _in_batches(
        self, service: str, items: Sequence[Any], send: Callable[[list[Any]], Awaitable[list[Any]]]
    ) -> list[Any]:
        """A server need not publish its limits, so a request that is too large is halved."""
        results: list[Any] = []
        size = self.most[service]
        while batch := list(items[len(results) : len(results) + size]):
            try:
                answers = await send(batch)
            except RequestFailed as error:
                if error.status not in _TOO_LARGE or len(batch) == 1:
                    raise
                size = (len(batch) + 1) // 2
                continue
            if len(answers or ()) != len(batch):
                raise RequestFailed("A request failed. Its answer lacked some nodes.", "BadUnknownResponse")
            results += answers
            self.most[service] = min(self.most[service], size)
        return results

    async def read(self, nodes: Sequence[Any], attributes: Sequence[str] = ("Value",)) -> list[Any]:
        """Each node's attributes in turn. A MaxAge of 0 asks for the device's value, and not for a copy."""

        async def send(batch: list[Any]) -> Any:
            request = ua.ReadParameters(0.0, ua.TimestampsToReturn.Both, batch)
            return await self.ask(self._client.uaclient.read, request)

        wanted = [ua.ReadValueId(node, ua.AttributeIds[name]) for node in nodes for name in attributes]
        return await self._in_batches("read", wanted, send)

    async def write(self, values: Sequence[tuple[Any, Any]]) -> list[Any]:
        """Each node's status. It waits as long as the channel lasts, since a late write may still land."""
        deadline = time.monotonic() + self.timeout

        async def exchange(batch: list[Any]) -> Any:
            request = ua.WriteRequest()
            request.RequestHeader = _HintedHeader(TimeoutHint=round(1000 * self.timeout))
            request.Parameters = ua.WriteParameters(batch)
            response = struct_from_binary(ua.WriteResponse, await self._protocol.send_request(request, 0))
            response.ResponseHeader.ServiceResult.check()
            return response.Results

        async def send(batch: list[Any]) -> Any:
            if time.monotonic() > deadline:
                raise self.overdue()
            return await self.ask(exchange, batch)

        # Many PLCs refuse a value that comes with a timestamp or a status.
        wanted = [
            ua.WriteValue(node, ua.AttributeIds.Value, None, ua.DataValue(value, None))
            for node, value in values
        ]
        return await self._in_batches("write", wanted, send)

    async def browse(self, nodes: Sequence[Any], upward: bool = False) -> list[list[Any]]:
        """Each node's references to its children, or to its parents, on this server."""
        direction = ua.BrowseDirection.Inverse if upward else ua.BrowseDirection.Forward
        wanted = [
            ua.BrowseDescription(node, direction, _HIERARCHY, True, 0, ua.BrowseResultMask.All)
            for node in nodes
        ]
        return await self._in_batches("browse", wanted, self._browse)

    async def _browse(self, batch: list[Any]) -> list[list[Any]]:
        """Every continuation point is used up before another Browse, which could take it away."""
        services = self._client.uaclient
        request = ua.BrowseParameters(RequestedMaxReferencesPerNode=_REFERENCES, NodesToBrowse=batch)
        results = dict(enumerate(await self.ask(services.browse, request) or ()))
        found: list[list[Any]] = [[] for _ in results]
        failures = []
        while results:
            for i, result in results.items():
                found[i] += [each for each in result.References or () if _is_local(each.NodeId)]
                failures += [result.StatusCode.name] * ("ContinuationPoint" in result.StatusCode.name)
            points = {i: each.ContinuationPoint for i, each in results.items() if each.ContinuationPoint}
            more = ua.BrowseNextParameters(False, list(points.values()))
            answers = await self.ask(services.browse_next, more) if points else ()
            results = dict(zip(points, answers or (), strict=False))
        if failures:
            raise RequestFailed(f"A request failed. It answered {failures[0]}.", "BadTooManyOperations")
        return found

    async def translate(self, paths: Sequence[Path]) -> list[set[Any]]:
        """The nodes that each path leads to."""

        async def send(batch: list[Any]) -> Any:
            return await self.ask(self._client.uaclient.translate_browsepaths_to_nodeids, batch)

        def step(space: int, name: str) -> Any:
            return ua.RelativePathElement(_HIERARCHY, False, True, ua.QualifiedName(name, space))

        wanted = [ua.BrowsePath(OBJECTS, ua.RelativePath([step(*each) for each in path])) for path in paths]
        return [
            {plain(each.TargetId) for each in result.Targets or () if _is_local(each.TargetId)}
            if is_good(result.StatusCode)
            else set()
            for result in await self._in_batches("translate", wanted, send)
        ]

    async def namespaces(self) -> list[str]:
        return namespaces_in((await self.read([NAMESPACES]))[0])


def namespaces_in(answer: Any) -> list[str]:
    if not isinstance(found := good_value(answer), list):
        raise LoopmarkError(
            f"The server's list of namespaces cannot be read ({answer.StatusCode.name}), so no node id can "
            "be checked. Let this user read Server/NamespaceArray."
        )
    return found


def plain(node: Any) -> Any:
    """An ExpandedNodeId as a NodeId."""
    return ua.NodeId(node.Identifier, node.NamespaceIndex)


def _is_local(node: Any) -> bool:
    return not getattr(node, "ServerIndex", 0)
