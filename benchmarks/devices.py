"""Devices that no published result covers, against ANDES, on a small case with a mild fault."""

import json
import math
import runpy
import tempfile
from pathlib import Path

import numpy as np

from harness import HERE, run
from tables import table

SMALL = runpy.run_path(HERE.parent / "tests/small_cases.py")
MACHINE = f"1 'GENROU' 1 {SMALL['GENROU']} /\n1 'SEXS' 1 {SMALL['SEXS']} /\n3 'GENCLS' 1 1000 0 /\n"
CONVERTER = (
    "4 'REGCA1' 1 0 0.02 99 0.9 0.4 1.2 1.2 0.2 0.1 -1.3 0.02 0 99 -99 0.7 /\n"
    "4 'REECA1' 1 0 0 0 0 0 0 {dip} 1.3 0.02 0 0 {gain} 1 -1 1 0 0 0 0.05 0.5 -0.5 1.2 0.8 "
    "0 0 0 0 0 0.02 99 -99 1.2 0 1.5 0.02 0.1 2 0.4 2 0.8 2 2 2 0.1 2 0.4 2 0.8 2 2 2 /\n"
)
PLAIN = CONVERTER.format(dip=0.1, gain=0)
#: Each model's values by ANDES's names, in the order of the dyr record. With any initial pitch,
#: ANDES does not start at rest.
TURBINE = {
    "WTDTA1": {"H": 5, "DAMP": 0, "Htfrac": 0.8, "Freq1": 1.8, "Dshaft": 1.5},
    "WTARA1": {"Ka": 0.007, "theta0": 0},
    "WTPTA1": {"Kiw": 20, "Kpw": 120, "Kic": 20, "Kpc": 3, "Kcc": 0, "Tp": 0.3, "thmax": 27}
    | {"thmin": 0, "dthmax": 10, "dthmin": -10},
    "WTTQA1": {
        "Tflag": 0,
        "Kpp": 2.5,
        "Kip": 0.5,
        "Tp": 0.05,
        "Twref": 30,
        "Temax": 1.2,
        "Temin": 0,
    }
    | {"p1": 0.2, "sp1": 0.6, "p2": 0.4, "sp2": 0.9, "p3": 0.6, "sp3": 1.1, "p4": 0.9, "sp4": 1.2}
    | {"Tn": 100},
}
LINKS = [{"ree": "REECA1_1"}, {"rego": "WTDTA1_1"}, {"rea": "WTARA1_1"}, {"rep": "WTPTA1_1"}]
CASES = {
    "the machine alone": "",
    "IEEEVC": "1 'IEEEVC' 1 0 0.15 /\n",
    "REECA1": PLAIN,
    "REECA1 in a dip": CONVERTER.format(dip=0.9, gain=2),
}
#: Its load's torque is constant.
MOTOR = {"rs": 0.02, "xs": 0.1, "rr1": 0.02, "xr1": 0.1, "xm": 3.0, "Hm": 0.5}
MOTOR |= {"bus": 4, "Vn": 230, "c1": 0.5, "c2": 0, "c3": 0}


def written(folder, records, power=None):
    """Write the small case, with a converter or a load of `power` at a further bus."""
    more = SMALL["more"]
    parts = more("bus", "4,'PLANT',230,2,1,1,1,1.0,0") | more(
        "branch", "2,4,'1',0.002,0.05,0,0,0,0,0,0,0,0,1"
    )
    if "REGCA1" in records:
        parts |= more("generator", "4,'1',50,0,999,-999,1.0,0,100,0,0.25,0,0,1,1")
    else:
        parts["bus"][-1] = parts["bus"][-1].replace("230,2", "230,1")
    if power:
        parts |= more("load", f"4,'1',1,1,1,{100 * power[0]},{100 * power[1]},0,0,0,0,1")
    # ANDES needs whole records.
    parts = SMALL["SECTIONS"] | parts
    parts["generator"] = [f"{record},100,999,0,1,1" for record in parts["generator"]]
    parts["transformer"] = [
        "1,2,0,'1',1,1,1,0,0,2,'T',1,1,1",
        "0.002,0.1,100",
        "1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0",
        "1.0,0",
    ]
    raw = SMALL["raw"](folder / "case.raw", **parts)
    (folder / "case.dyr").write_text(MACHINE + records)
    return raw, folder / "case.dyr", 2, 0.4


def as_composite(m, loading):
    """Return the record of a composite load that is this one motor, with no feeder."""
    rotor = m["xr1"] + m["xm"]
    transient, time = m["xs"] + m["xr1"] * m["xm"] / rotor, rotor / (120 * math.pi * m["rr1"])
    motor = f"3 {loading} {m['rs']} {m['xs'] + m['xm']} {transient} {transient} {time} 0 {m['Hm']} "
    return (
        f"4 'CMLDBLU1' 1 -1 0 0 0 0 0 1 1 {'0 ' * 10} 1 0 0 0 0 1 0 0 1 {'0 ' * 10}"
        f"{(motor + '0 ' * 11) * 3}{'0 ' * 35}/\n"
    )


def compared(ours, theirs):
    t = np.array(ours["t"])
    quiet = (np.abs(t - 0.1) > 2e-3) & (np.abs(t - 0.2) > 2e-3) & (t <= theirs["t"][-1])
    row = []
    for key, unit in (("angle", 180 / math.pi), ("v", 1)):
        own, other = (np.reshape(f[key], (len(f["t"]), -1)).T for f in (ours, theirs))
        gap = own - [np.interp(t, theirs["t"], column) for column in other]
        row += [unit * np.abs(gap[:, quiet]).max(), unit * np.ptp(own, axis=1).max()]
    return [*row, theirs["t"][-1]]


def main(folder):
    rows = []
    for name, records in CASES.items():
        case = written(folder, records)
        ours = run(folder, "gridkoop", "grids", "voltages", *case)
        rows.append([name, *compared(ours, run(folder, "andes", "grids", "andes_voltages", *case))])
    added = {name: own | link for (name, own), link in zip(TURBINE.items(), LINKS, strict=True)}
    theirs = run(
        folder, "andes", "grids", "andes_voltages", *written(folder, PLAIN), json.dumps(added)
    )
    records = (
        f"4 '{name}' 1 {' '.join(map(str, own.values()))} /\n" for name, own in TURBINE.items()
    )
    ours = run(folder, "gridkoop", "grids", "voltages", *written(folder, PLAIN + "".join(records)))
    rows.append(["wind turbine", *compared(ours, theirs)])
    theirs = run(
        folder,
        "andes",
        "grids",
        "andes_voltages",
        *written(folder, ""),
        json.dumps({"Motor3": MOTOR}),
    )
    case = written(folder, as_composite(MOTOR, theirs["p0"]), (theirs["p0"], theirs["q0"]))
    rows.append(["motor", *compared(run(folder, "gridkoop", "grids", "voltages", *case), theirs)])
    headers = ["angle, °", "of a swing of", "voltage, pu", "of a dip of", "ANDES ran until, s"]
    table("Largest differences from ANDES", ["device", *headers], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
