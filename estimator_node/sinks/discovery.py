"""Home Assistant's discovery messages."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_IF_OK = "if value_json.status == 'ok' else None"
_TOTALS = ("energy", "gas", "monetary", "volume", "water")  # classes that it does not take as measurements


@dataclass(frozen=True)
class Discovery:
    prefix: str
    states: Sequence[str]
    units: Mapping[str, str]
    classes: Mapping[str, str]
    status: str
    """The topic that says whether we are online."""

    def announcements(self, topic: str, stream: str) -> dict[str, bytes]:
        """By their topics: a sensor for each state, which has no value unless the status is ok."""
        # A topic may hold characters that an identifier may not.
        device = "farstate_" + hashlib.sha256(topic.encode()).hexdigest()[:16]
        found = {}
        for index, state in enumerate(self.states):
            config = {
                "name": state,
                "unique_id": f"{device}_{index}",
                "state_topic": topic,
                "value_template": "{{ " + f"value_json[{json.dumps(state)}] {_IF_OK}" + " }}",
                "state_class": "total" if self.classes.get(state) in _TOTALS else "measurement",
                "unit_of_measurement": self.units.get(state),
                "device_class": self.classes.get(state),
                "availability_topic": self.status,
                "device": {"identifiers": [device], "name": stream},
            }
            given = {key: value for key, value in config.items() if value}
            found[f"{self.prefix}/sensor/{device}/{index}/config"] = json.dumps(given).encode()
        return found
