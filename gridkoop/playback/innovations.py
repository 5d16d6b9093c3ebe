"""A plant's prediction errors on one record, and their slopes by its parameters."""

from dataclasses import dataclass, replace

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import GridkoopError
from gridkoop.playback.player import Pass, Player

_BLOCK = 0.25  # s: slow errors add up over such a stretch, and noise does not
_OUTLIER = 5.0


@dataclass(frozen=True)
class Innovations:
    """Standard `errors` (frames, 2), their `slopes` by the unknowns, and their filter's pass."""

    errors: FloatArray
    slopes: FloatArray
    nominal: Pass
    block: int

    @staticmethod
    def of(player: Player, change: FloatArray) -> "Innovations":
        # Slopes from the raw phasors would take their noise for information.
        nominal = player.filtered(change, smoothed=True)
        with np.errstate(all="ignore"):
            errors = player.errors(change[None], nominal)[:, :, 0]
        if not (np.isfinite(errors).all() and np.isfinite(nominal.slopes).all()):
            raise GridkoopError("the model cannot follow the record at all.")
        sizes, used = np.linalg.norm(errors, axis=1), nominal.weights > 0
        typical = max(
            float(np.sqrt(np.mean(np.minimum(sizes[used], 10 * np.median(sizes[used])) ** 2) / 2)),
            1.0,
        )
        weights = np.sqrt(np.minimum(1, _OUTLIER * typical / (sizes + 1e-300))) * used
        nominal = replace(nominal, weights=weights)
        return Innovations(
            errors * weights[:, None],
            nominal.slopes * weights[:, None, None],
            nominal,
            max(round(_BLOCK / player.record.dt), 2),
        )

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.nominal.weights))

    @property
    def design(self) -> FloatArray:
        return self.slopes.reshape(self.errors.size, -1)

    def variance(self) -> float:
        """Return the mean square of the errors, which noise alone makes 1."""
        return float(np.sum(self.errors**2) / max(2 * self.frames, 1))

    def fast_variance(self) -> float:
        """Return that of their white part."""
        used = self.nominal.weights > 0
        steps = np.diff(self.errors, axis=0)[used[1:] & used[:-1]]
        return float(np.mean(steps**2) / 2) if steps.size else 1.0

    def block_sums(self, errors: FloatArray | None = None) -> FloatArray:
        """Return standard sums of the errors over stretches; a mismatch shows in them."""
        firsts = np.arange(0, len(self.errors), self.block)
        counts = np.add.reduceat(self.nominal.weights > 0, firsts, dtype=float)
        sums = np.add.reduceat(self.errors if errors is None else errors, firsts)
        return np.asarray(sums[counts > 0] / np.sqrt(counts[counts > 0, None])).ravel()

    def slow_variance(self) -> float:
        return float(np.mean(self.block_sums() ** 2))
