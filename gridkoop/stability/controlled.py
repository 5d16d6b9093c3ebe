"""A fault on a model under sampled feedback."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridkoop.compiled.flow import Flow, integrate
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.trial import Trial
from gridkoop.system.control import Control
from gridkoop.system.events import Fault
from gridkoop.system.model import Model


class ControlledTrial(Trial):
    """Each duration is a whole run from time 0, as the controller may have a memory."""

    def __init__(self, model: Model, fault: Fault, criterion: Criterion, control: Control) -> None:
        super().__init__(model, fault, criterion)
        self._model, self._control = model, control
        during = model.switched([replace(fault, trip=None)])
        self._stages = [stage.driven for stage in (model, during, self.after)]

    def first_unstable(self, durations: Sequence[int]) -> int | None:
        return next((ms for ms in durations if not self.stable(ms)), None)

    def outcome(self, ms: int) -> Flow:
        if ms not in self._outcomes:
            self._outcomes[ms] = self._run(ms)
        return self._outcomes[ms]

    def _run(self, ms: int) -> Flow:
        criterion, n = self.criterion, len(self._model.states)
        switchings = np.round([criterion.start, criterion.start + ms / 1000], 12)
        instants, point = self._control.instants(criterion.horizon), self._stages[0].equilibrium
        cuts = np.union1d(instants, [*switchings.clip(max=criterion.horizon), criterion.horizon])
        for span, asked in zip(pairwise(cuts), np.isin(cuts, instants), strict=False):
            if asked:
                point = np.append(point[:n], self._control(span[0], point[:n]))
            stage = self._stages[np.searchsorted(switchings, span[0], "right")]
            flow = integrate(
                stage.program,
                point,
                np.array(span),
                scale=stage.scale,
                tolerance=stage.tolerance,
                watch=self.after.watch,
                limit=criterion.limit,
            )
            if flow.stopped is not None:
                break
            point = flow.last
        return flow
