"""`python -m gridkoop`."""

from gridkoop.cli import main

if __name__ == "__main__":
    main()
