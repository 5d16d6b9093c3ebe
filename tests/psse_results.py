"""gridkoop's runs of the cases in ../shared/psse, and how far they are from other programs'."""

import math
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gridkoop as gk
from gridkoop_devices.exciters.dc import EXDC2

_OPEN = {"GENCLS": "101-102:1", "EXST1": "1-4:1", "EXAC1": "1-4:1", "ESST1A": "1-4:1"}
_VREF_STEPS = {"STAB1": 0.027325, "PSS2A": 0.025378, "PSS2B": 0.025378, "PSS2C": 0.025378}
_LOADS = {"LOAD_CONST_P": "power", "LOAD_CONST_I": "current"}
#: The cases of more_models, but for the diesel governor's.
MORE = ("GGOV1", "ESST1A_FIELD_LIMIT", "IEEEST_NEGATIVE_A5", "MULTIGEN_LINE_TRIP")
MORE += ("CSVGN1", "DERA1", "PSS2C")
#: The bus and the duration of the fault in each system's trajectory.
FAULTS = {"kundur_full": (7, 0.1), "ieee39_full": (16, 0.08)}


def quietly(case, **options):
    with warnings.catch_warnings(action="ignore", category=gk.GridkoopWarning):
        return gk.load_case(case, **options)


class ConstantCeiling(EXDC2):
    """EXDC2 as ANDES has it."""

    bus_fed = False


def system(psse, name):
    """Return a system in the form of ANDES's results, in which EXDC2's ceiling is constant."""
    raw = next((psse / "systems" / name).glob("*.raw*"))
    gk.register(devices={"EXDC2C": ConstantCeiling})
    with tempfile.TemporaryDirectory() as folder:
        dyr = Path(folder, f"{name}.dyr")
        dyr.write_text(re.sub("'EXDC2 *'", "'EXDC2C'", raw.with_name(dyr.name).read_text()))
        return quietly(raw, dynamics=dyr)


def _event(name):
    if name in _VREF_STEPS:
        return gk.SetPointStep(1, "vref", _VREF_STEPS[name], 1.0)
    if name == "CSVGN1":
        return gk.LoadStep(2, -55, start=0.005)
    if name == "DERA1":
        return gk.Trip("101-102", 2.0)
    if name == "MULTIGEN":
        return gk.GeneratorTrip("102_SW", 1.0)
    return gk.Trip(
        "101-103" if name.startswith(("REGCA1", "MULTIGEN")) else _OPEN.get(name, "101-102"), 1.0
    )


def differences(folder, changes=None):
    """Return the largest difference in each quantity, in degrees or pu."""
    if not (folder / "openipsl.csv").exists():
        theirs, event, loads = (
            pd.read_csv(next(folder.glob("p*.csv"))),  # of PSS/E or PowerWorld
            _event(folder.name),
            _LOADS.get(folder.name),
        )
    else:
        theirs, loads = pd.read_csv(folder / "openipsl.csv"), {"p": "current", "q": "impedance"}
        event = gk.Fault(4, 2.0, 0.15, impedance=1e-9j)
    model, t = gk.load_case(folder / "case.raw", loads=loads), theirs.t_s.to_numpy()
    model = model.tuned(changes or {})
    ours = gk.simulate(
        model, t[-1], min(0.005, t[-1] / 700), events=[event], record=["*"]
    ).to_frame()
    speed = 2 * math.pi * model.frequency_hz
    found = {}
    for column in theirs.columns[1:]:
        quantity, *where, unit = column.split("_")
        name = "_".join(["omega" if quantity == "dw" else quantity, *where])
        name = name if name in ours else name.removesuffix("_1")
        if unit in ("mw", "mvar") or name not in ours:  # flows on lines, speeds of converters
            continue
        values = np.interp(t, ours.index, ours[name])
        values = {"dw": values / speed, "omega": 1 + values / speed}.get(quantity, values)
        gap = np.abs((np.degrees(values) if unit == "deg" else values) - theirs[column])
        # Their row at the instant of the event is from before it.
        found[quantity] = max(found.get(quantity, 0), gap[np.abs(t - event.start) > 1e-4].max())
    return found


def angle_difference(model, file, bus, duration):
    theirs = pd.read_csv(file)
    ours = gk.simulate(model, theirs.t_s.iloc[-1], 1 / 30, fault=gk.Fault(bus, 0.1, duration))
    gap = ours.x[:, model.angles] - theirs[[f"delta_{name}_1_rad" for name in model.machine_names]]
    return math.degrees(np.ptp(gap.to_numpy(), axis=1).max())


def mode_differences(model, file):
    """Return the largest difference in frequency, in per cent, and in damping, in points."""
    theirs, values = pd.read_csv(file).iloc[:, :2].to_numpy() @ [1, 1j], model.eigenvalues()
    ours = values[np.abs(values - theirs[:, None]).argmin(axis=1)]
    damping = ours.real / np.abs(ours) - theirs.real / np.abs(theirs)
    return 100 * np.abs(ours.imag / theirs.imag - 1).max(), 100 * np.abs(damping).max()


def with_literal_zeros(model):
    """Return the model with KE = 0 and VRMAX = 0 taken as ANDES takes them."""
    zeros = {"ESDC2A.KE": 1e-9, "ESDC2A.VRMAX": 999.0}
    named = ((key, key.partition("_")[0], value) for key, value in model.parameters().items())
    return model.tuned(
        {key: zeros[name] for key, name, value in named if name in zeros and not value}
    )


def in_andes_form(model):
    """Return the model with ANDES's departures from PSS/E, as far as parameters can state them."""
    values, changes = model.parameters(), {}
    for plant in model.machines:
        factors = {"ESDC2A.TR": 0, "ESST3A.KI": plant.size, "ESST3A.XL": plant.size}
        factors |= {"IEEEG1.UO": 1 / plant.size, "IEEEG1.UC": 1 / plant.size, "EXST1.VRMAX": 1e6}
        keys = {f"{name}_{plant.site.name}": factor for name, factor in factors.items()}
        changes |= {key: values[key] * factor for key, factor in keys.items() if key in values}
        # To first order, dividing Pm by the speed is a damping of Pm.
        changes[f"D_{plant.site.name}"] = values[f"D_{plant.site.name}"] - plant.values["@pm"]
    return with_literal_zeros(model.tuned(changes))
