"""The network of a pandapower net: power flow, topology, and Kron reduction."""
