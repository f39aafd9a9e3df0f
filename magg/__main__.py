"""The entry of `python -m magg`."""

from .app.cli import main

if __name__ == "__main__":
    main()
