"""`python -m jtail`."""

from jtail.cli._main import program

if __name__ == "__main__":
    program()
