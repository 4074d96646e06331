"""Give the reference the docstrings that `help` shows."""

import inspect
import re

import griffe

PARAMETER = re.compile(r"^(\S.*? : )(.*?)(, optional|, default .*)?$", re.M)


def in_plain_words(parameter):
    """Griffe would read a type's words as a tuple, and take the first of a set for the default."""
    names, kind, default = parameter.groups("")
    kind = re.sub(r"\{(.*)\}", r"one of \1", kind).replace(", ", ",\N{NO-BREAK SPACE}")
    return names + kind + default


class RunTimeDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is None:
            return
        # In the source, the options that the accessor's methods share are still placeholders.
        if any(str(each.value) == "documented" for each in getattr(obj, "decorators", [])):
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
        obj.docstring.value = PARAMETER.sub(in_plain_words, obj.docstring.value)
