"""A network and its plants as one `Model`."""
