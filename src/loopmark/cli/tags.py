"""loopmark tags"""

from typing import Annotated, Any

from typer import Option

from loopmark.cli import console, opcua, options
from loopmark.errors import LoopmarkError


def tags(
    server: opcua.Server,
    find: Annotated[str, Option(metavar="TEXT", help="Only tags with this in their path or node id.")] = "",
    under: Annotated[
        str | None, Option(metavar="NODE", help="Only the tags below this node id or /path.")
    ] = None,
    most: Annotated[int, Option(min=1, help="Stop looking after about this many nodes.")] = 10_000,
    trust: opcua.Trust = None,
    certificate: opcua.Certificate = None,
    unencrypted: opcua.Unencrypted = False,
    timeout: opcua.Timeout = opcua.TIMEOUT,
    as_json: options.Json = False,
) -> None:
    """List an OPC UA server's tags, with their node ids, types, access and values."""
    opcua.require()
    import asyncio

    from loopmark.plc.opcua.address import Address
    from loopmark.plc.opcua.dialer import Dialer
    from loopmark.plc.opcua.listing import walk

    dialer = Dialer(Address.parse(server, trust, certificate, unencrypted, timeout))

    async def look() -> tuple[list[dict[str, Any]], bool]:
        session = await dialer.open()
        try:
            with console.progress_bar("Looking") as advance:
                found, whole = await walk(session, under, most, advance)
        finally:
            await session.close()
        return [{"path": path} | node.as_dict() for path, node in found], whole

    found, whole = asyncio.run(look())
    shown = [tag for tag in found if find.lower() in f"{tag['path']} {tag['node']}".lower()]
    if not whole:
        console.warn(
            f"The server has over {most:,} nodes, so this is not all. Give --under, or raise --most."
        )
    if as_json:
        console.emit({"tags": shown, "complete": whole, "certificate": dialer.fingerprint})
    elif not shown:
        cure = (
            f"None of its {len(found):,} has {find!r} in it." if found else "Make some visible to this user."
        )
        raise LoopmarkError(f"No tag was found on {dialer.address}. {cure}")
    else:
        opcua.show(shown, "path")
        if dialer.fingerprint and not trust:
            console.say(
                f"The server can encrypt. If the PLC itself shows the same fingerprint, give "
                f"--trust {dialer.fingerprint}"
            )
