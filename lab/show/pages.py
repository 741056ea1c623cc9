"""Fills in the self-contained HTML pages."""

import base64
from importlib import resources

import jinja2

from .plan_view import size_text


def render_page(package: str, **values: object) -> bytes:
    """The `page.html` of a package, with these values. Every text among them is escaped."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {
        "ms": lambda time_s: f"{time_s * 1e3:.{2 if abs(time_s) < 0.01 else 1}f}",
        "signed": lambda share: f"{share:+.1%}",
        "share": lambda share: f"{share:.1%}",
        "size": size_text,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    template = environment.from_string((resources.files(package) / "page.html").read_text("utf-8"))
    style = (resources.files(__package__) / "page.css").read_text("utf-8")
    return template.render(style=style, **values).encode(errors="backslashreplace")
