"""Print the oldest release that pyproject.toml allows of each dependency, as pip constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [extras[name] for name in ("plot", "io", "dask", "office")]
for requirements in (project["dependencies"], *for_users):
    for requirement in requirements:
        name, floor = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)(?:,<.*)?", requirement).groups()
        print(f"{name}=={floor}")
