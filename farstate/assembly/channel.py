"""Building the emulator."""

from channel_emulator.core import ChannelCore
from channel_emulator.ip import IP_LINKS, IpCore
from channel_emulator.link import HEADER_BYTES, Link
from farstate.assembly.start import Start
from farstate.scenario.scenario import Scenario
from runtime.core import DATA, DATA_ACK, kind_of
from runtime.errors import located


def build_channel(scenario: Scenario, start: Start) -> ChannelCore:
    links, at_ip_level = {}, scenario.at_ip_level and not start.rehearsal
    with located(scenario.path):
        for name in (DATA, DATA_ACK) if at_ip_level else scenario.lanes:
            with located(f"channel.{kind_of(name)}"):
                settings, timing = scenario.link_settings(name), scenario.timing(name)
                links[name] = Link(
                    name,
                    settings,
                    scenario.settings.seed,
                    timing,
                    start.origin,
                    0 if at_ip_level else HEADER_BYTES,
                )
    if at_ip_level:
        return IpCore(dict(zip(IP_LINKS, links.values(), strict=True)), scenario.model.dt)
    return ChannelCore(links, scenario.model.dt)
