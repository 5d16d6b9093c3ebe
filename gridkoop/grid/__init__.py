"""From a pandapower net and a machine table to a model: admittances, reduction, machines."""
