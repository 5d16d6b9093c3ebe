"""Cases by name or by path: TOML files that name a net, or hold equations."""
