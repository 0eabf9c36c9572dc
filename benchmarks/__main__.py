"""Run the named benchmarks, or all. Exits non-zero if one misses its goal."""

import argparse
import sys
from importlib import import_module

NAMES = ("nowcasts", "scores", "rainnet", "store", "tracking", "watch", "startup", "memory")
NAMES += ("continent", "outages", "ensemble", "rules", "blending", "remote", "devices", "archive")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(NAMES)}")
    missed = 0
    for name in names:
        module = import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__}", flush=True)
        for result in module.run():
            print(f"  {result}", flush=True)
            missed += not result.met
    if missed:
        sys.exit(f"\nGoals missed: {missed}")


if __name__ == "__main__":
    main()
