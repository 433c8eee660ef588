"""What the streams of a fleet have in common."""

import copy

from estimator_node.bank import Bank


class Template:
    """What every stream is made from. `judges_noise` is as for `Health`."""

    def __init__(self, bank: Bank, judges_noise: bool) -> None:
        estimators, self._bank, self.judges_noise = [*bank.estimators.values()], bank, judges_noise
        self.reach, self.stale_after = max(each.max_delay for each in estimators), estimators[0].stale_after
        model = estimators[0].model
        self.patience = 10 * len(model.states)
        """Readings, after which a stream should no longer be waiting."""
        shared: list[object] = [model, model.x0, bank.claims]
        for each in estimators:
            # Room for a reading that comes just before the step ahead of it is published.
            each.buffer.admit(1, 0)
            shared += each.buffer.unchanging()
        self._shared = {id(each): each for each in shared}
        self.prior = self.make().publish(0).estimates

    def make(self) -> Bank:
        """Fresh estimators. Only what they will change is copied."""
        return copy.deepcopy(self._bank, self._shared.copy())
