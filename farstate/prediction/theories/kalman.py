"""The exact filters: `buffered`, `kalman`, and the one in a smart sensor."""

from dataclasses import replace

from estimator_node.estimators.buffered import BufferedSettings, KalmanSettings
from estimator_node.estimators.settings import Conditions
from estimator_node.estimators.smart import SmartSettings
from farstate.prediction.forecast import Forecast, kalman_forecast, smart_forecast
from farstate.prediction.theories.theory import Theory


class BufferedTheory(Theory[BufferedSettings]):
    needs = "information"

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        return kalman_forecast(conditions.model, conditions.traffic, max_delay)


class KalmanTheory(Theory[KalmanSettings]):
    needs = "information"

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        return kalman_forecast(conditions.model, replace(conditions.traffic, window=1), max_delay)


class SmartTheory(Theory[SmartSettings]):
    needs = "packets"

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        return smart_forecast(conditions.model, conditions.traffic, max_delay, conditions.rounding)
