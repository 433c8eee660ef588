"""What theory says of one kind of estimator."""

from typing import ClassVar, Generic, Literal, TypeVar

from estimator_node.estimators.settings import Conditions, EstimatorSettings
from farstate.prediction.forecast import Forecast
from farstate.prediction.results import Details, WindowDetails

Kind = TypeVar("Kind", bound=EstimatorSettings)


class Theory(Generic[Kind]):
    """As it stands it decides nothing, which is right for a kind that has no theory."""

    foresees_lost_inputs: ClassVar[bool] = False
    has_fixed_gains: ClassVar[bool] = False
    needs: ClassVar[Literal["packets", "information"] | None] = None
    """What it takes to be stable on any link: that packets come, or that they also show the whole state."""

    def __init__(self, settings: Kind) -> None:
        self.settings = settings

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        """How it would do if it took packets up to `max_delay` late."""
        return Forecast(None)

    def expectation(self, conditions: Conditions, max_delay: int) -> Forecast:
        """The forecast, without figures that take the inputs as known when they are not."""
        forecast = self.forecast(conditions, max_delay)
        return forecast if conditions.inputs_known or self.foresees_lost_inputs else Forecast(forecast.stable)

    def assumptions(self, conditions: Conditions) -> list[str]:
        """What its gains or its forecast take for granted that is not so here."""
        if (
            conditions.inputs_known
            or conditions.plans
            or conditions.acknowledged
            or not conditions.control.bursty
        ):
            return []
        return ['its covariance takes inputs to be lost independently; kind = "nack" allows for their bursts']

    def details(self, conditions: Conditions) -> Details:
        """What `farstate design` reports for this kind alone."""
        return {}

    def window_details(self, conditions: Conditions) -> WindowDetails:
        """The part of that which is worth seeing for other windows."""
        return {}
