"""`python -m mecfl` is the `mecfl` command."""

from .testbed._cli import script

if __name__ == "__main__":
    script()
