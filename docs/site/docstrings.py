"""Give the reference the docstrings that `help` shows.

Griffe reads the source, where the accessor's shared options are still placeholders.
"""

import inspect

import griffe


class RunTimeDocstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring and any(str(each.value) == "documented" for each in func.decorators):
            method = griffe.dynamic_import(func.path)
            func.docstring.value = inspect.getdoc(method)
