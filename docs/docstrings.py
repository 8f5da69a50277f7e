"""A Griffe extension that prepares the docstrings for the API reference."""

import inspect
import re

import griffe

import cslsm


def as_markdown(text):
    """Turn reStructuredText's citations into plain numbers and paragraphs."""
    text = re.sub(r"(\[\d+\])_", r"\1", text)
    return re.sub(r"^\.\. (\[\d+\])", r"\n\1", text, flags=re.M).replace("--\n\n[", "--\n[")


def one_name_per_entry(text):
    """Split entries such as "shots, masks", or Griffe gives them all the first one's type."""

    def split(entry):
        return "".join(name + entry[2] for name in entry[1].split(", "))

    return re.sub(r"^((?:\w+, )+\**\w+)((?:\n    .*)+\n)", split, text, flags=re.M)


class PublicDocstrings(griffe.Extension):
    """Takes docstrings from the imported package, since that of `Settings` is built at import."""

    def on_package(self, *, pkg, **_):
        if pkg.name != "cslsm":
            return
        for name in cslsm.__all__:
            public = getattr(cslsm, name)
            found = pkg.modules_collection[f"{public.__module__}.{name}"]
            found.docstring.value = as_markdown(one_name_per_entry(inspect.getdoc(public)))
