"""Self-contained HTML pages. Escaping is on, so names from users' files stay text."""

import re
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from loopmark import __version__
from loopmark.files import PathLike, write_text
from loopmark.report import wording


def with_code(text: object) -> Markup:
    """The text escaped, with the words that messages put between backticks shown as code."""
    return Markup(re.sub(r"(?<!\w)`([\w -]+)`(?!\w)", r"<code>\1</code>", str(escape(text))))


def write_page(path: PathLike, template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader("loopmark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["code"] = with_code
    write_text(path, environment.get_template(template).render(version=__version__, words=wording, **values))
