"""The public names and their parameters.

At a release, write them down for later ones to keep:
``python tests/signatures.py tests/data/signatures_0.1.0.json``.
"""

import inspect
import json
import sys
from pathlib import Path

import pydesign
import pydesign.dask

# Users get these from a call, and never construct them.
RESULTS = {"Estimate", "HypothesisTest", "Model", "Models", "Table", "DaskAccessor"}


def public_members():
    """Each public function and class, and each member of such a class, by its full name."""
    for module in (pydesign, pydesign.schemes, pydesign.datasets, pydesign.dask):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.ismodule(thing):
                continue
            yield f"{module.__name__}.{name}", thing
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                for member in dir(thing):
                    if not member.startswith("_") or member == "__call__":
                        yield f"{module.__name__}.{name}.{member}", getattr(thing, member)


def parameters(thing):
    """The name, kind and default of each public parameter, or None if it is not called."""
    if not callable(thing):
        return None
    if inspect.isclass(thing) and (issubclass(thing, Exception) or thing.__name__ in RESULTS):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


if __name__ == "__main__":
    lines = [f"{json.dumps(n)}: {json.dumps(parameters(t))}" for n, t in public_members()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
