"""What a power flow leaves open about generators: their ratings, and their shares of a bus."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from gridkoop.network.solved import BASE_MVA, PowerFlow, Source
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing

LARGE_SHARE = 0.1
_HEADROOM = 1.25
_IDLE = 4.0  # a rating this many times the output needs a reason


def shared_outputs(
    sources: Sequence[Source], ratings: Mapping[Source, float]
) -> dict[Source, complex]:
    """Return each source's output, with a node's reactive power shared out among its generators.

    pandapower shares by reactive range, which gives all of it to a unit that has no limits.
    So unless every unit has limits, they share by rating, or else by active power. Shares
    that came with the net are kept.
    """
    outputs = {source: source.power for source in sources}
    at_node: dict[int, list[Source]] = defaultdict(list)
    for source in sources:
        if source.node is not None and source.table != "sgen":
            at_node[source.node].append(source)
    for group in at_node.values():
        low, high = np.array([source.q_limits for source in group]).T
        stored = np.array([source.q_stored for source in group])
        known = np.isfinite(stored).all()
        if len(group) == 1 or (
            not known and np.isfinite(high - low).all() and all(s.table == "gen" for s in group)
        ):
            continue
        sizes = np.array([ratings.get(source, source.rating_mva) for source in group])
        sizes = sizes if (sizes > 0).all() else np.abs([source.power.real for source in group])
        sizes = sizes / sizes.sum() if (sizes > 1e-6).all() else np.full(len(group), 1 / len(group))
        total = sum(source.power.imag for source in group)
        shares = stored + (total - stored.sum()) * sizes if known else total * sizes
        if (
            not known
            and ((shares < low) | (shares > high)).any()
            and low.sum() < total < high.sum()
        ):
            from scipy.optimize import brentq

            level = brentq(_surplus, -1e9, 1e9, (sizes, low, high, total), 1e-14, maxiter=500)
            shares = np.clip(level * sizes, low, high)
        outputs |= {s: complex(s.power.real, q) for s, q in zip(group, shares, strict=True)}
    return outputs


def _surplus(
    level: float, sizes: FloatArray, low: FloatArray, high: FloatArray, total: float
) -> float:
    return float(np.clip(level * sizes, low, high).sum() - total)


def typical_ratings(
    outputs: Mapping[Source, complex], largest: float
) -> dict[Source, tuple[float, str]]:
    """Return a rating in MVA for each source, and where it is from.

    A stated figure is passed over where it is a placeholder: below the output, or far above
    it, while also far above the `largest` output in the grid or while all are that idle.
    """
    apparent = {source: abs(power) * BASE_MVA for source, power in outputs.items()}
    stated = {s: s.rating_mva if s.rating_mva > 0 else s.max_p_mw for s in outputs}
    known = [s for s in outputs if 0 < stated[s] < math.inf]
    all_idle = sum(stated[s] for s in known) > _IDLE * sum(apparent[s] for s in known)
    ratings = {}
    for source, output in apparent.items():
        ratings[source] = max(_HEADROOM * output, 1.0), "output"
        for figure, origin, least in (
            (source.max_p_mw, "max_p_mw", ratings[source][0]),
            (source.rating_mva, "sn_mva", output / _HEADROOM),
        ):
            suspect = figure > 2 * largest or (all_idle and origin == "max_p_mw")
            if (
                least <= figure < math.inf
                and figure > 0
                and not (suspect and figure > _IDLE * output)
            ):
                ratings[source] = figure, origin
    return ratings


def static_generation(
    flow: PowerFlow, machines: Collection[Source]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes and the warnings on what is held as an admittance though it is no load."""
    live = [source for source in flow.sources if source.node is not None]
    held = [s for s in live if s.table == "sgen" and s not in machines]
    static = BASE_MVA * sum(max(source.power.real, 0.0) for source in held)
    rotating = BASE_MVA * sum(max(source.power.real, 0.0) for source in live) - static
    static += flow.other_mw
    share, notes = static / (static + rotating or 1), []
    if flow.others:
        notes.append(
            "Held as constant admittances, like the loads, unless given machine data: "
            f"{listing(flow.others)}."
        )
    size = f"{static:,.0f} MW, or {share:.0%} of the generation"
    if static > 0.5:
        notes[:] = [" ".join([*notes, f"Generation with no machine is {size}."])]
    warning = (
        f"Sgens and other generation with no machine give {size}. They are held as negative "
        "admittances, with no inertia and no fault current, so swings and clearing times may be "
        "far off. Give those that rotate a row in the machine table."
    )
    return tuple(notes), (warning,) * (share >= LARGE_SHARE)
