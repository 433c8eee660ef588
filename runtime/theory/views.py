"""The part of a linear model that some of its outputs show, as a model of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array, symmetric
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.structure import seen_states


class View(NamedTuple):
    """The state of `model` is T x: the whole model's `states`, each plus any that are confused with it."""

    T: Array
    states: NDArray[np.intp]
    outputs: NDArray[np.intp]
    model: Model


def view_through(model: Model, outputs: Sequence[int]) -> View:
    T, states = seen_states(model.A, model.C[outputs, :])
    if not len(states):
        raise InputError(f"the output {model.outputs[outputs[0]]!r} shows no state, so it has none to filter")
    return view_of(model, T, states, np.array(outputs))


def view_of(model: Model, T: Array, states: NDArray[np.intp], outputs: NDArray[np.intp]) -> View:
    own = Model(
        A=T @ model.A[:, states],
        C=model.C[np.ix_(outputs, states)],
        Q=symmetric(T @ model.Q @ T.T),
        R=model.R[np.ix_(outputs, outputs)],
        x0=T @ model.x0,
        P0=symmetric(T @ model.P0 @ T.T),
        drift=T @ model.drift,
        offset=model.offset[outputs],
        dt=model.dt,
    )
    return View(T, states, outputs, own)
