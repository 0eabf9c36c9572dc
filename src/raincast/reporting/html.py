"""Fill this folder's templates. Whatever goes in is escaped, so users' names stay text."""

import base64
from typing import Any

import jinja2

from raincast.reporting.tables import show_number


def rendered(template: str, **values: Any) -> str:
    """Fill a `template` of this folder with `values`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("raincast.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["number"] = show_number
    return environment.get_template(template).render(**values)


def data_url(png: bytes) -> str:
    """Encode a PNG so that a page can hold it."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
