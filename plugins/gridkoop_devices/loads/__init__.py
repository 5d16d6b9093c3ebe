"""Load models. Inside them, currents and powers count as drawn from the network."""
