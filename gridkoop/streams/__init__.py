"""Live data over sockets. What the bytes mean is left to a protocol plugin."""
