"""What the offline pages share: templates in which users' text stays text, and inline images."""

import base64
from importlib.metadata import version
from typing import Any

import jinja2


def fill_template(package: str, name: str, **values: Any) -> str:
    """The template of this name in the package's `templates` folder, with every value escaped."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(package),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates.get_template(name).render(version=version("busgym"), **values)


def data_uri(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
