"""A plant or a controller of the user's own, and what is said when it goes wrong."""

import contextlib
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from runtime.devices.guard import Guard, Hung
from runtime.errors import InputError, RunError


class OwnObject:
    """It lives in a guard's thread, so that a call which hangs ends the run after `timeout` seconds.

    `section` is that of the scenario which names it. Objects that are given one `guard` share its thread.
    """

    def __init__(
        self,
        label: str,
        section: str,
        make: Callable[[], Any],
        methods: Sequence[str],
        timeout: float,
        guard: Guard | None = None,
    ) -> None:
        self.label, self._section, self._timeout = label, section, timeout
        self._guard, self._has_own_guard = guard or Guard(), guard is None
        self._is_open = True
        self.own: Any = None
        self._moment: int | str = "as it started"
        try:
            self.own = self.call(self._moment, make)
            for method in methods:
                if not callable(getattr(self.own, method, None)):
                    raise InputError(f"{label} has no method {method}")
        except (InputError, RunError):
            self.close()
            raise

    def call(self, moment: int | str, function: Callable[[], Any]) -> Any:
        """`moment` is a step, or words."""
        self._moment = moment
        try:
            return self._guard.call(function, self._timeout, self._complaint)
        except Hung:
            raise
        except (InputError, RunError) as error:
            raise RunError(f"{self.label}, {self._when()}: {error}") from None
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
            raise RunError(f"{self.label} failed {self._when()} with {cause}") from None

    def close(self) -> None:
        if self._is_open and not self._guard.is_stuck and callable(close := getattr(self.own, "close", None)):
            with contextlib.suppress(RunError):
                self.call("as it closed", close)
        self._is_open = False
        if self._has_own_guard:
            self._guard.close()

    def _when(self) -> str:
        return self._moment if isinstance(self._moment, str) else f"at step {self._moment}"

    def _complaint(self) -> str:
        return (
            f"{self.label} gave no answer for {self._timeout:g} s {self._when()}; see {self._section}.timeout"
        )
