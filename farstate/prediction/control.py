"""Whether feedback holds the plant over its control link, and what that costs where a formula tells."""

from dataclasses import dataclass

import numpy as np

from channel_emulator.profile import profile
from channel_emulator.sampling import sample_delays
from estimator_node.control.reference import Reference
from farstate.assembly.loop import covering_horizon, longest_horizon, loop_of
from farstate.prediction.forecast import Forecast
from farstate.prediction.outages import evidence
from farstate.prediction.routes import control_route
from farstate.prediction.stability import Setting
from runtime.arrays import Array
from runtime.model.discretise import repeat
from runtime.theory.link import LossChain
from runtime.theory.lqr import control_units, lossy_lqr
from runtime.theory.riccati import switched_covariance
from runtime.theory.structure import spectral_radius

_HORIZONS = (2, 3, 4, 6, 8, 12, 16, 24)  # that are offered as a remedy
_HARDLY_ANY = 0.01  # of the steps. A plant that gets no more inputs is left to itself
_LARGEST_CHAIN = 20_000  # its states times the entries of a covariance


@dataclass(frozen=True)
class Holding:
    stable: bool | None
    reason: str = ""


class LoopTheory:
    """For a scenario with feedback. Matrices here leave the loads out, since the target moves with those."""

    def __init__(self, setting: Setting) -> None:
        self._setting, scenario = setting, setting.scenario
        assert scenario.control is not None
        self._control, self.loop, self._route = scenario.control, loop_of(scenario), control_route(scenario)
        aims, model = self.loop.targets, scenario.model
        W, self._U = self._control.weights(model)
        self._A, self._B, self._W = aims.without_loads(model.A, model.B, W)
        self._gain = self.loop.law.gain @ aims.free
        self._horizon, self._holds = self.loop.playback.horizon, self._control.holds
        self._link = profile(self._route.settings, self._route.timing, self._route.service)
        self._is_plain = self._route.is_plain and not setting.over_tcp and not scenario.settings.event

    def judge(self, estimator: str, estimator_stable: bool | None) -> Holding:
        """Of plant, estimator and controller together, about its set points and as if it had no limits."""
        if self._control.plays_newest:
            return Holding(None, "no formula covers inputs that are played however late they come")
        alone = self._given_the_state(spectral_radius(self._A))
        if alone.stable is False:
            return alone
        if estimator_stable is False:
            return Holding(False, f"{estimator}, which feeds it, is unstable")
        if beyond := self.out_of_reach():
            return beyond
        if alone.stable is None:
            return alone
        if not self._setting.conditions.inputs_known:
            remedy = "" if self._control.ack else "; set ack = true"
            return Holding(
                None,
                f"an input that may not have arrived adds an error, which feedback enlarges{remedy}",
            )
        return (
            Holding(True) if estimator_stable else Holding(None, f"{estimator}, which feeds it, is undecided")
        )

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self.loop.law.least, self.loop.law.most]).any())

    @property
    def late(self) -> float:
        """The share of the packets that arrive, which do so after the last step that they are for."""
        delays = sample_delays(self._route.settings, self._route.timing, self._route.size)
        return float((delays[np.isfinite(delays)] >= self._horizon).sum() / max(np.isfinite(delays).sum(), 1))

    def out_of_reach(self) -> Holding | None:
        """If the input that would hold a set point, against the loads of x0, is beyond its limits."""
        model, law, aims = self._setting.scenario.model, self.loop.law, self.loop.targets
        levels = Reference(self._control.reference, model).levels
        needed = levels @ aims.input_from_reference.T + aims.input_at_rest + aims.input_from_state @ model.x0
        served, rest = (
            1.0 if self._holds else max(self.loop.playback.served, _HARDLY_ANY),
            np.clip(0, law.least, law.most),
        )
        least, most = (rest + served * (limit - rest) for limit in (law.least, law.most))
        slack = 1e-9 * np.abs(needed).max(axis=0)
        for row, column in np.argwhere((needed < least - slack) | (needed > most + slack))[::-1]:
            value, is_first = needed[row, column], len(levels) > 1 and not row and not levels[0].any()
            what = "the set point of 0, before the first that is given," if is_first else "a set point"
            words = f"{what} needs {model.inputs[column]} = {value:.4g}, which is beyond its limits"
            if law.least[column] <= value <= law.most[column]:
                words += f' while {1 - served:.0%} of steps get no input; try on_loss = "hold"'
            runs_away = row == len(levels) - 1 and spectral_radius(self._A) >= 1
            return Holding(False if runs_away else None, words)
        return None

    def remedy(self) -> str:
        """What would hold a plant that falls, if anything is known to."""
        cures, scenario = [], self._setting.scenario
        if (
            self._is_plain
            and self._horizon == 1
            and not self._holds
            and self._control.kind != "lossy-lqr"
            and 0 < self._link.arrival(0) < 1
        ):
            gain = lossy_lqr(self._A, self._B, self._W, self._U, self._link.arrival(0))
            if gain is not None and self._holds_with(gain, 1) and not self._holds_with(self._gain, 1):
                rows = ", ".join(f"{value:.4g}" for value in (gain @ self.loop.targets.to_free).ravel()[:16])
                cures.append(f'kind = "lossy-lqr" gives the gain [{rows}], which holds it')
        if self._is_plain and self._link.on_time[0] == 1:
            longer = (horizon for horizon in _HORIZONS if horizon > self._horizon)
            if not self._holds_with(self._gain, self._horizon) and (
                enough := next((h for h in longer if self._holds_with(self._gain, h)), None)
            ):
                cures.append(f"horizon = {enough} holds it")
        else:
            delays = sample_delays(self._route.settings, self._route.timing, self._route.size)
            if (
                self._horizon
                < (needed := covering_horizon(delays, longest_horizon(scenario)))
                < longest_horizon(scenario)
            ):
                cures.append(f"horizon = {needed} would cover the link's delays")
        return "".join(f"; {cure}" for cure in cures)

    def cost(self, estimator: Forecast) -> float | None:
        """tr(S Q) + tr((A' S A + W - S) E), where S is the cost to go and E the error of what the gain acts
        on.

        `estimator` must be the exact forecast of a conditional mean.
        """
        model, control, delay = self._setting.scenario.model, self._control, self._fixed_delay()
        plain_law = not (
            control.reference
            or self.loop.targets.has_loads
            or self.loop.law.schedule.any()
            or self._setting.scenario.model.drift.any()
        )
        unlimited = control.min is None and control.max is None
        if estimator.filtered is None or not (plain_law and unlimited and self._is_plain) or model.N.any():
            return None
        chain = LossChain.independent(0.0) if delay is not None else self._link.within(0)
        if delay is None and (self.loop.plans or chain.bursty):
            return None
        A, closed, arrival = self._A, self._A - self._B @ self._gain, 1 - chain.mean_loss
        weight = self._W + arrival * self._gain.T @ self._U @ self._gain
        stack = switched_covariance(LossChain.independent(1 - arrival).fates(), closed.T, A.T, weight[None])
        if stack is None:
            return None
        S, (ahead, noise) = stack[0], repeat(A, model.Q, (delay or 0) + control.lag)
        return float(
            (
                S @ model.Q + (A.T @ S @ A + self._W - S) @ (ahead @ estimator.filtered @ ahead.T + noise)
            ).trace()
        )

    def _fixed_delay(self) -> int | None:
        """If every plan arrives, after the same number of steps and within the horizon."""
        arrivals = [self._link.arrival(age) for age in range(self._horizon)]
        return arrivals.index(1) if self._is_plain and arrivals[-1] == 1 and set(arrivals) <= {0, 1} else None

    def _given_the_state(self, radius: float) -> Holding:
        closed = spectral_radius(self._A - self._B @ self._gain)
        if closed >= 1:
            return Holding(
                False, f'A - B gain has spectral radius {closed:.4g}; change the gain, or use kind = "lqr"'
            )
        if self._setting.over_tcp:
            return Holding(None, "TCP turns loss into delay, which no formula here covers")
        if self._fixed_delay() is not None:
            return Holding(True)
        outages, served = self._route.outages(self._horizon - 1), self.loop.playback.served
        if served < _HARDLY_ANY:
            return Holding(False, f"{'hardly any' if served else 'no'} input arrives in time for its step")
        if radius >= 1 and outages.low * radius**2 >= 1:
            return Holding(False, evidence(outages, radius))
        if self._is_plain and (self._horizon == 1 or self._link.on_time[0] == 1):
            holds = self._holds_with(self._gain, self._horizon)
            if holds is not None:
                return Holding(
                    holds, f"this gain cannot hold the plant when {1 - served:.1%} of steps get no input"
                )
        if radius > 1 and outages.longest:
            return Holding(None, evidence(outages, radius))
        return Holding(None, "no formula covers a loop over a link like this")

    def _holds_with(self, gain: Array, horizon: int) -> bool | None:
        """For plans that are on time or lost. While one lasts, the plant moves as if it had feedback."""
        link, (n, m) = self._link.within(0).recurrent(), self._B.shape
        size = n + m * self._holds
        if len(link.loss) * (horizon + 1) * size**2 > _LARGEST_CHAIN:
            return None
        renewed, aged = np.zeros((horizon + 1, horizon + 1)), np.eye(horizon + 1, k=1)
        renewed[:, 0] = aged[-1, -1] = 1
        moves = np.kron(renewed, link.transition * (1 - link.loss)) + np.kron(
            aged, link.transition * link.loss
        )
        chain = LossChain(
            np.asarray(moves), np.repeat(np.arange(horizon + 1) == horizon, len(link.loss)).astype(float)
        )
        served = np.block([[self._A - self._B @ gain, np.zeros((n, m))], [-gain, np.zeros((m, m))]])
        unserved = np.block([[self._A, self._B], [np.zeros((m, n)), np.eye(m)]])
        fates = chain.fates()
        noise = np.tile(
            np.diag(np.concatenate(control_units(self._A, self._B))[:size] ** 2), (len(fates.loss), 1, 1)
        )
        return switched_covariance(fates, served[:size, :size], unserved[:size, :size], noise) is not None
