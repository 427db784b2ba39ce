"""Print what pyproject.toml requires, for the extras named: `base` is longcov's own needs."""

import sys
from pathlib import Path

try:
    import tomllib
except ImportError:  # Python 3.10
    from pip._vendor import tomli as tomllib

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
groups = settings["project"]["optional-dependencies"] | {
    "base": settings["project"]["dependencies"],
    "build": settings["build-system"]["requires"],
}
names = sys.argv[1:]
while names:
    for requirement in groups.pop(names.pop(), []):
        if requirement.startswith("longcov["):
            names += [each.strip() for each in requirement[8:-1].split(",")]
        else:
            print(requirement)
