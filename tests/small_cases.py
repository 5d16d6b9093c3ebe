"""Raw and dyr files that the tests write for themselves."""

from pathlib import Path

GENROU = "8 0.03 0.4 0.05 6.5 0 1.8 1.7 0.3 0.55 0.25 0.2 0.05 0.3"
SEXS = "0.1 10 100 0.1 -4 5"
SECTIONS = {
    "bus": ["1,'GEN',20,2,1,1,1,1.0,0", "2,'MID',230,1,1,1,1,1.0,0", "3,'GRID',230,3,1,1,1,1.0,0"],
    "load": ["2,'1',1,1,1,30,10,0,0,0,0,1"],
    "shunt": [],
    "generator": [
        "1,'1',80,0,999,-999,1.02,0,100,0,0.25,0,0,1,1",
        "3,'1',0,0,999,-999,1.0,0,100,0,0.05,0,0,1,1",
    ],
    "branch": ["2,3,'A',0.01,0.3,0.02,0,0,0,0,0,0,0,1", "2,3,'B',0.01,0.3,0.02,0,0,0,0,0,0,0,1"],
    "transformer": ["1,2,0,'1',1,1,1,0,0,2,'T',1", "0.002,0.1,100", "1.0,0,0", "1.0,0"],
    **{
        name: []
        for name in (
            "area",
            "dc",
            "vsc",
            "correction",
            "mtdc",
            "multi",
            "zone",
            "transfer",
            "owner",
            "facts",
            "switched",
        )
    },
}


def raw(name="case.raw", **sections):
    """Write a machine behind a transformer and two lines, with any sections replaced."""
    lines = ["0, 100.0, 33, 0, 0, 60.0", "a title", ""]
    for kind, records in (SECTIONS | sections).items():
        lines += [*records, f"0 / end of {kind} data"]
    Path(name).write_text("\n".join([*lines, "Q", ""]))
    return Path(name)


def more(kind, *records):
    return {kind: [*SECTIONS[kind], *records]}


def dyr(*records, name="case.dyr", machine=f"1 'GENROU' 1 {GENROU} /"):
    Path(name).write_text("\n".join([machine, "3 'GENCLS' 1 0 0 /", *records, ""]))
    return Path(name)
