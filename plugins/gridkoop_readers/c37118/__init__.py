"""IEEE C37.118.2: its frames, the two ends of a connection, and captures of one."""
