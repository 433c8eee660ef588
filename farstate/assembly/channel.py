"""Building the emulator."""

from channel_emulator.core import ChannelCore, prepare
from channel_emulator.events import Turn, script
from channel_emulator.ip import IP_LINKS, IpCore
from channel_emulator.link import HEADER_BYTES, Link
from farstate.assembly.start import Start
from farstate.scenario.scenario import Scenario
from runtime.core import DATA, DATA_ACK, kind_of
from runtime.errors import located


def build_channel(scenario: Scenario, start: Start) -> ChannelCore:
    dt, at_ip_level = scenario.model.dt, scenario.at_ip_level and not start.rehearsal
    own = {
        name: scenario.link_settings(name) for name in ((DATA, DATA_ACK) if at_ip_level else scenario.lanes)
    }
    links: dict[str, Link] = {}
    with located(scenario.path):
        for name, settings in own.items():
            with located(f"channel.{kind_of(name)}"):
                shared = next(
                    (links[other] for other in links if settings.shared and own[other] is settings), None
                )
                header = 0 if at_ip_level else HEADER_BYTES
                links[name] = shared or Link(
                    name, settings, scenario.settings.seed, scenario.timing(name), start.origin, header
                )
        turns = script(scenario.settings.event, own, scenario.concerns, dt)
        prepare(links, own, turns)
    if not at_ip_level:
        return ChannelCore(links, dt, turns, start.origin)
    renamed = dict(zip(own, IP_LINKS, strict=True))
    turns = [Turn(news, {renamed[name]: each for name, each in changed.items()}) for news, changed in turns]
    return IpCore({renamed[name]: link for name, link in links.items()}, dt, turns, start.origin)
