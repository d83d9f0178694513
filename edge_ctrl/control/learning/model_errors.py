"""Watches the model's errors: how large noise usually makes them, and whether the feeder has changed.

Sizes that end in `_sq` are mean squares over the voltages, in p.u.²
"""

import math
from typing import NamedTuple

from edge_ctrl.control import tuning


class Errors(NamedTuple):
    looks: int = 0
    noise_pu: float = tuning.FIRST_NOISE_PU
    """The usual size of a move that no model could explain."""
    largest_pu: float = tuning.FIRST_NOISE_PU
    """The largest error of the last hours."""
    suspicion: float = 0.0
    """The summed evidence that the feeder has changed."""

    @property
    def calls_for_a_check(self) -> bool:
        return self.suspicion >= tuning.CHECKED_SUSPICION

    def with_error(self, error_sq: float, expected_sq: float) -> "Errors":
        """A jump far beyond all recent ones may be a switching event, so it has the model checked."""
        error_pu, surprise, suspicion = math.sqrt(error_sq), error_sq / expected_sq, self.suspicion
        if min(error_pu / self.largest_pu, math.sqrt(surprise)) > tuning.JUMP_RATIO and self._knows_noise:
            suspicion = max(suspicion, tuning.JUMP_SUSPICION)
        # The noise is learned quickly at first, and not during a check, where it would hide the change.
        pace = 0.0 if self.calls_for_a_check else max(tuning.NOISE_PER_LOOK, 1 / (self.looks + 5))
        pace *= (min(surprise, tuning.LARGEST_SURPRISE) - 1) * self.noise_pu**2 / expected_sq
        noise_pu = max(self.noise_pu * (1 + pace), tuning.SMALLEST_MARGIN_PU)
        largest_pu = max(error_pu, (1 - tuning.JUMP_FADING_PER_LOOK) * self.largest_pu, noise_pu)
        return Errors(self.looks + 1, noise_pu, largest_pu, suspicion)

    def with_evidence(self, error_sq: float, expected_sq: float, changed_sq: float) -> "Errors":
        """Add the log of how much likelier this error is on a changed feeder, which adds `changed_sq`."""
        more = changed_sq / expected_sq
        evidence = error_sq / expected_sq * more / (1 + more) - math.log1p(more)
        # One look alone proves little, since a load may have switched in it.
        suspicion = self.suspicion + min(max(evidence, -1.0), 1.0) - tuning.SUSPICION_FADING
        return self._replace(suspicion=max(suspicion, 0.0) * self._knows_noise)

    @property
    def _knows_noise(self) -> bool:
        return self.looks > tuning.NOISE_KNOWN_AFTER_LOOKS
