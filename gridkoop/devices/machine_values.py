"""A machine's model and parameters, from its row of the machine table or from typical values."""

from gridkoop.devices.machine_type import MachineModel
from gridkoop.devices.placement import Site
from gridkoop.support.errors import GridkoopError, listing


def listed_model(site: Site) -> str:
    model = site.row.text("model") or "classical"
    for option in ("exciter", "governor"):
        if site.row.flag(option, False):
            model += ("," if ":" in model else ":") + option
    return model


def rating_over_base(site: Site, model: MachineModel) -> float:
    """Judge the rating of a machine whose data is on 100 MVA: by its reactance, or its output."""
    if site.row.number("sn_mva") is not None:
        return 1.0
    name = model.reactance
    given, typical = site.row.number(name), model.parameters[name].typical
    return typical / given if typical and given and given > 0 else max(1.25 * abs(site.power), 0.01)


def table_values(
    site: Site, model: MachineModel, typical: bool
) -> tuple[dict[str, float], list[str]]:
    row, values, assumed = site.row, {}, []
    for name, parameter in model.parameters.items():
        value = row.number(name)
        if value is None and typical and parameter.typical is not None:
            value = parameter.typical * rating_over_base(site, model) ** parameter.scales
            assumed.append(name)
        if value is None:
            if row.has(name):
                raise GridkoopError(f"{row.place}: {name} is empty.")
            raise GridkoopError(
                f"{row.place}: there is no column {name} ({parameter.unit}), which the "
                f"{model.name} model needs. The columns are {listing(row.columns, 20)}."
            )
        if wanted := parameter.objection(value):
            raise GridkoopError(
                f"{row.place}: {name} is {value:g} at bus {site.bus}, and must {wanted}."
            )
        values[name] = value
    return values, assumed
