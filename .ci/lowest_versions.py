"""Print the package's requirements, and Dask, each pinned to its lowest declared version."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(sys.argv[1]).read_text("utf-8"))["project"]
for requirement in (*project["dependencies"], project["optional-dependencies"]["dask"][0]):
    print(requirement.replace(">=", "=="))
