"""Runs the command line, as `python -m raincast`."""

from raincast.commands.cli import main

if __name__ == "__main__":
    main()
