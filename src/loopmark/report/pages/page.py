"""Self-contained HTML pages. Escaping is on, so names from users' files stay text."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from loopmark import __version__
from loopmark.files import PathLike, write_text
from loopmark.report import wording


def write_page(path: PathLike, template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader("loopmark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_text(path, environment.get_template(template).render(version=__version__, words=wording, **values))
