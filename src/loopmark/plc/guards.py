"""What a node must be before anything is written. A guard that cannot read what it checks refuses."""

import math

from loopmark.plc.opcua.nodes import NUMBERS, REALS, SIGNED, Node
from loopmark.plc.wiring import Wiring

_FEWEST_COUNTS = 100  # in an integer bias's limit, so that rounding is small beside the watermark


def wrong_node(wiring: Wiring, signal: str, node: Node, earlier_name: str | None) -> str | None:
    """What is wrong whatever the node's value is."""
    is_bias, is_written = signal in wiring.biases, signal in wiring.written
    if node.name is None and node.quality.startswith("BadNodeId"):
        return f"is not on the server ({node.quality}). `loopmark tags {wiring.address}` lists what is."
    if node.unread:
        return f"cannot be checked, since {node.unread}. Let this user read the tag's attributes."
    if earlier_name and earlier_name != node.name:
        return f"was {earlier_name} and is now {node.name}. Give the tag's new id, and start again."
    if node.kind is None or not node.scalar:
        return f"is {'an array' if node.kind else 'not a variable'}. Name a tag that holds one number."
    if is_written and not node.writable:
        return "is not writable for this user. Allow that on the server."
    if not is_written and not node.readable:
        return "is not readable for this user. Allow that on the server."
    if is_bias and not node.readable and not wiring.allow_write_only:
        return (
            "is not readable for this user, so nothing shows that it is a bias and not a set-point. Allow "
            "reading it on the server. If you are sure of the tag, give --allow-write-only."
        )
    if node.kind == "Null":  # only a value would show its type, and there is none now
        return None
    if is_bias and node.kind in SIGNED and signal in wiring.scales:
        counts, most = wiring.tag_limit(signal), 2 ** (SIGNED[node.kind] - 1) - 1
        if not _FEWEST_COUNTS <= counts <= most:
            return (
                f"has the type {node.kind}, and its limit is {counts:g} counts. That must be from "
                f"{_FEWEST_COUNTS} to {most:,}. Check its scale, or declare it as REAL."
            )
    elif is_bias and node.kind not in REALS:
        return (
            f"has the type {node.kind}, and a bias must be a Float or a Double, or a signed integer with a "
            "--scale. Declare it as REAL."
        )
    if node.kind not in (*NUMBERS, "Boolean"):
        return f"has the type {node.kind}. Name a tag that holds a number."
    return None


def unreadable(wiring: Wiring, signal: str, node: Node) -> str | None:
    """A tag that is only read can wait for its value."""
    if signal in wiring.biases and node.readable and node.value is None:
        return (
            f"has no value to check (its quality is {node.quality}), so nothing shows that it is a bias and "
            "not a set-point. Check the tag and its device. If it has never been written, set it to 0 first."
        )
    if signal in wiring.written and node.kind == "Null":
        return f"has no value ({node.quality}) and declares no type, so it cannot be written. Give it either."
    return None


def wrong_value(wiring: Wiring, signal: str, node: Node) -> str | None:
    if signal not in wiring.biases or not node.readable:
        return None
    if not isinstance(node.value, int | float) or math.isnan(node.value):
        return f"holds {node.value!r:.40}, so it may not be a bias at all. If it is, set it to 0 first."
    if abs(node.value) > (limit := wiring.tag_limit(signal)):
        return (
            f"holds {node.value:g}, which is past the limit of {limit:g}, so it may not be a bias at all. If "
            "it is, set it to 0 first."
        )
    return None
