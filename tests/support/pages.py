"""Reading the HTML reports."""

import base64
import re
from pathlib import Path
from xml.etree import ElementTree


def pictures(page):
    """The texts in each image of a page, the phone's before the desk's. It may have no other kind of link."""
    sources = re.findall(r'(?:src|srcset|href)="([^"]*)"', Path(page).read_text())
    images = (
        base64.b64decode(each.removeprefix("data:image/svg+xml;base64,"), validate=True) for each in sources
    )
    return [[text.text for text in ElementTree.fromstring(each).findall(".//{*}text")] for each in images]
