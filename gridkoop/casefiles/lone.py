"""The plants of a dyr file, with no network: enough to play records into them."""

from pathlib import Path
from typing import Any

from gridkoop.devices.dyr import read_dyr
from gridkoop.support.errors import GridkoopError, positive

_OUTPUT = 0.5  # of the rating, until a record says otherwise


def stand_in_net(path: Path, mva: float | None, kv: float | None, hz: float | None) -> Any:
    """Return a net in which each unit of the file hangs on an infinite bus."""
    import pandapower as pp

    rating, base = positive("mva", mva or 100.0), positive("kv", kv or 1.0)
    net = pp.create_empty_network(path.stem, positive("hz", hz or 60.0))
    records = [record for record in read_dyr(path).records if record.bus.isdigit()]
    if not (units := list(dict.fromkeys((int(record.bus), record.unit) for record in records))):
        raise GridkoopError(f"{path.name} holds no record of a generator.")
    buses = sorted({bus for bus, _ in units})
    pp.create_buses(net, len(buses) + 1, base, index=[*buses, buses[-1] + 1])
    pp.create_ext_grid(net, buses[-1] + 1)
    for bus in buses:
        pp.create_impedance(net, bus, buses[-1] + 1, 0.0, 0.01, rating)
    for bus, unit in units:
        pp.create_gen(net, bus, _OUTPUT * rating, sn_mva=rating, unit=unit)
    net["no_network"] = True
    net["notes"] = [
        f"{path.name} has no network. Its machines are taken as {rating:g} MVA at {net.f_hz:g} Hz, "
        "with no armature resistance."
    ]
    return net
