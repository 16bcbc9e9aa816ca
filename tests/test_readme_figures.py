"""The README's figures are those of the manual, and its headline delay is what the manual's command gives."""

import re
import shlex
import shutil
import subprocess

from support.command import cli
from support.paths import ROOT
from support.programs import need

from loopmark.examples import VEHICLE

README = (ROOT / "README.md").read_text()


def section(link):
    page, anchor = link.split("#")
    for text in re.split(r"^#+ ", (ROOT / page).read_text(), flags=re.M)[1:]:
        if text.splitlines()[0].lower().replace(" ", "-") == anchor:
            return text
    raise AssertionError(f"{link} leads nowhere")


def numbers(text):
    return re.findall(r"(?<![\w.,])\d[\d,]*(?:\.\d+)?(?<!,)", text)


def is_rounding_of(stated, measured):
    """To its own decimals, or for a round thousand down to its hundreds."""
    value, decimals = float(measured.replace(",", "")), len(stated.partition(".")[2])
    return stated in (f"{value:,.{decimals}f}", f"{value // 100 * 100:,.0f}" if "," in stated else "")


def test_each_measured_figure_is_in_the_section_that_it_links_to():
    claims = re.split(
        r"^- ", README.partition("## What you get")[2].partition("## Documentation")[0], flags=re.M
    )
    settings = {"10": "gain_tolerance", "3": "samples late", "10,000": "false alarm"}  # not measurements
    checked = 0
    for claim in claims:
        links = re.findall(r"\((docs/(?:results|performance)\.md#[\w-]+)\)", claim)
        measured = [number for link in links for number in numbers(section(link))]
        for stated in numbers(claim):
            if stated not in settings or settings[stated] not in claim:
                assert any(is_rounding_of(stated, each) for each in measured), f"{stated} in {claim}"
                checked += 1
    assert checked >= 10


def test_the_manuals_command_gives_the_headline_delay():
    need("sed")
    shutil.copy(VEHICLE, "vehicle.toml")
    lines = section("docs/results.md#the-shaped-watermark").splitlines()
    edit = next(k for k, line in enumerate(lines) if line.startswith("sed "))
    subprocess.run(lines[edit], shell=True, check=True)
    # Its first 100 runs, each cut short well after the forgery is caught.
    found = cli(*shlex.split(lines[edit + 1])[1:], "--samples", 5000, "--runs", 100, "--json").json[
        "spoofed_delay"
    ]
    stated = re.search(r'`protect = \["distance"\]`, it takes (\d+)', README)[1]
    assert found["low"] <= int(stated) <= found["high"]
