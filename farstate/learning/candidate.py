"""A model whose noise is being learnt, and its unrelated parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from runtime.arrays import Array, covariance
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.model.noises import Outliers, Wander
from runtime.model.parts import Part, unrelated_parts

LEARNT_KEYS = ("wander", "jumps", "outliers")


@dataclass(frozen=True, eq=False)
class Candidate:
    """All its values are as a scenario gives them, so Q may be an intensity."""

    arguments: Mapping[str, Any]
    """For `Model`, but for the noise."""
    Q: Array
    R: Array
    wander: Wander | None = None
    rate: float = 0.0
    jump: Array | None = None
    """The variance of each state in a jump."""
    outliers: Outliers | None = None
    damps: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Candidate":
        """The model that these arguments give, with its white noise alone."""
        model = Model(**arguments)
        if "G" in arguments or model.N.any():
            raise InputError(
                "model: learn fits Q and R, and cannot handle G, H or N; give the noise as Q and R"
            )
        rest = {key: value for key, value in arguments.items() if key not in LEARNT_KEYS}
        return cls(rest, covariance("Q", arguments["Q"], len(model.A)), model.R)

    @property
    def noise(self) -> dict[str, Any]:
        """The keys of [model] that are learnt."""
        keys: dict[str, Any] = {"Q": self.Q, "R": self.R}
        if self.wander:
            keys["wander"] = self.wander._asdict()
        if self.jump is not None:
            keys["jumps"] = {"rate": self.rate, "variance": self.jump}
        if self.outliers:
            keys["outliers"] = self.outliers._asdict()
        return keys

    @cached_property
    def model(self) -> Model:
        return Model(**{**self.arguments, **self.noise})

    @property
    def has_tails(self) -> bool:
        return self.damps or self.jump is not None or self.outliers is not None

    def parts(self) -> list[tuple[Part, "Candidate"]]:
        """The unrelated parts of a candidate with white noise, but for those that no output shows."""
        found = unrelated_parts(self.model)
        if len(found) == 1 or not all(len(part.states) for part in found):
            return [(Part(np.arange(len(self.Q)), np.arange(len(self.R))), self)]
        unsampled = Model(**{**self.arguments, **self.noise, "continuous": False, "resolution": None})
        return [(part, self._part(unsampled, part)) for part in found if len(part.outputs)]

    def _part(self, whole: Model, part: Part) -> "Candidate":
        states, outputs = part
        square, names = np.ix_(states, states), [whole.outputs[row] for row in outputs]
        arguments = {
            "dt": whole.dt,
            "continuous": self.arguments.get("continuous", False),
            "states": [whole.states[row] for row in states],
            "outputs": names,
            "A": whole.A[square],
            "C": whole.C[np.ix_(outputs, states)],
            "x0": whole.x0[states],
            "P0": "unknown" if whole.no_prior else whole.P0[square],
            "offset": whole.offset[outputs],
            "drift": whole.drift[states],
            "resolution": self.model.resolution[outputs],
            "angles": {
                name: unit for name, unit in self.arguments.get("angles", {}).items() if name in names
            },
        }
        if whole.inputs:
            arguments |= {"inputs": whole.inputs, "B": whole.B[states], "D": whole.D[outputs]}
        return Candidate(arguments, self.Q[square], self.R[np.ix_(outputs, outputs)])

    def joined(self, parts: Sequence[tuple[Part, "Candidate"]]) -> "Candidate":
        """This model, with the noise that its parts were found to have. They share one rate of jumps."""
        Q, R, jump = self.Q.copy(), self.R.copy(), np.zeros(len(self.Q))
        wander, outliers = np.zeros((2, 2, len(R)))
        for (states, outputs), each in parts:
            Q[np.ix_(states, states)], R[np.ix_(outputs, outputs)] = each.Q, each.R
            jump[states] = 0 if each.jump is None else each.jump
            wander[:, outputs], outliers[:, outputs] = each.wander or 0, each.outliers or 0
        rates = [each.rate for _, each in parts if each.jump is not None]
        return replace(
            self,
            Q=Q,
            R=R,
            wander=Wander(*wander) if wander.any() else None,
            rate=float(np.mean(rates)) if rates else 0.0,
            jump=jump if rates else None,
            outliers=Outliers(*outliers) if outliers.any() else None,
            damps=any(each.damps for _, each in parts),
        )
