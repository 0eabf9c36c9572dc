"""The track extrapolators of de Souza et al. (2020), section 2.3."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from lightning import LightningModule

from raincast.errors import require_count
from raincast.motion.corners import Points
from raincast.motion.flow import OpticalFlow, Velocity

FlowSource = Callable[[OpticalFlow], Velocity]


class TrackExtrapolator(LightningModule):
    """Predicts where tracked features go, from their last `history` positions."""

    history = 1
    label: str
    # The days that it was trained on, if any, as in 2018-05-10.
    days: Sequence[str] = ()

    def forward(self, past: Points, steps: int, flow_source: FlowSource) -> Points:
        """Extrapolate tracks.

        Args:
            past: Positions (x, y) in cells as (tracks, time, 2), the last at forecast time.
            steps: Number of lead times.
            flow_source: Gives an optical flow's velocity at forecast time.

        Returns:
            Positions as (tracks, steps, 2), with NaN where the method has none.
        """
        raise NotImplementedError

    def with_radius(self, past: Points, steps: int, flow_source: FlowSource) -> tuple[Points, Any]:
        """Return the positions, and the radii in km that hold 90% of the outcomes, or None."""
        return self(past, steps, flow_source), None


class Persist(TrackExtrapolator):
    """Leaves each feature where it is."""

    label = "Persist"

    def forward(self, past: Points, steps: int, flow_source: FlowSource) -> Points:
        return np.repeat(past[:, -1:], steps, axis=1)


class LinearTrack(TrackExtrapolator):
    """LK-Lin1, LK-Lin4 and so on: keeps a feature's mean velocity of the last `look_back` steps."""

    def __init__(self, *, look_back: int = 1) -> None:
        super().__init__()
        require_count("look_back", look_back)
        self.history, self.label = look_back + 1, f"LK-Lin{look_back}"

    def forward(self, past: Points, steps: int, flow_source: FlowSource) -> Points:
        velocity = (past[:, -1:] - past[:, -self.history, None]) / (self.history - 1)
        return (past[:, -1:] + velocity * np.arange(1, steps + 1)[:, None]).astype(np.float32)


class FlowTrack(TrackExtrapolator):
    """DIS-Lin1 and DIS-Rot1: moves a feature by the nearest valid vector of an optical flow.

    Args:
        flow: The optical-flow method.
        rotation: Look the vector up again at each new position.
        min_speed: The slowest valid vector, in cells per step.
        max_speed: The fastest valid vector, in cells per step.
        reach_km: How far away a valid vector is looked for.
        cell_km: The grid spacing.
    """

    def __init__(
        self,
        *,
        flow: OpticalFlow,
        rotation: bool = False,
        min_speed: float = 0.05,
        max_speed: float = 12,
        reach_km: float = 3.5,
        cell_km: float = 1.0,
    ) -> None:
        super().__init__()
        self.flow, self.rotation, self.history = flow, rotation, flow.pairs + 1
        self.label = f"{flow.method.upper()}-{'Rot' if rotation else 'Lin'}{flow.pairs}"
        self.min_speed, self.max_speed = min_speed, max_speed
        self.reach = max(reach_km / cell_km, 0.75)
        side = np.arange(-int(self.reach) - 1, int(self.reach) + 2)
        self.nearby = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)

    def forward(self, past: Points, steps: int, flow_source: FlowSource) -> Points:
        velocity = flow_source(self.flow)
        positions = [past[:, -1]]
        for lead in range(steps):
            if self.rotation or lead == 0:
                vectors = self._nearest_valid(velocity, positions[-1])
            positions.append(positions[-1] + vectors)
        return np.stack(positions[1:], axis=1)

    def _nearest_valid(self, velocity: Velocity, points: Points) -> Points:
        cells = np.rint(np.nan_to_num(points)).astype(int)[:, None] + self.nearby
        cells = cells.clip(0, np.array(velocity.shape[1::-1]) - 1)
        vectors = velocity[cells[..., 1], cells[..., 0]]
        speed, distance = (np.linalg.norm(x, axis=2) for x in (vectors, cells - points[:, None]))
        usable = (speed >= self.min_speed) & (speed <= self.max_speed) & (distance <= self.reach)
        nearest = np.where(usable, distance, np.inf).argmin(axis=1)
        chosen = vectors[np.arange(len(points)), nearest]
        return np.where(usable.any(axis=1, keepdims=True), chosen, np.float32("nan"))
