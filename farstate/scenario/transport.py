"""The [transport] section."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from runtime import limits
from runtime.devices.places import check_topic
from runtime.errors import InputError, located
from runtime.files.text import read_text
from runtime.settings.section import File, Settings
from runtime.transports.address import LOOPBACK, Address
from runtime.transports.broker import Broker

if TYPE_CHECKING:
    from ssl import SSLContext

_SHORTEST_KEY = 16  # bytes
_USUAL_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class BrokerUrl(NamedTuple):
    address: Address
    tls: bool
    websocket_path: str | None


def _broker_url(text: Any) -> BrokerUrl:
    if "@" in str(text):
        raise InputError(
            "a login does not belong in the address; use username, and password_file or password_env"
        )
    match = re.fullmatch(r"(mqtt|ws)(s?)://(\[.+\]|[^:/]+)(:[0-9]+)?(/[!-~]*)?", str(text))
    if match is None or (match[1] == "mqtt" and match[5] not in (None, "/")):
        raise InputError(
            f'expected "mqtt://host:1883", "mqtts://host:8883" for TLS, or "wss://host/mqtt", found {text!r}'
        )
    address = Address.parse(match[3] + (match[4] or f":{_USUAL_PORTS[match[1] + match[2]]}"))
    return BrokerUrl(address, bool(match[2]), (match[5] or "/mqtt") if match[1] == "ws" else None)


def _relay(value: Any) -> Address | None:
    if isinstance(value, bool):
        return Address(LOOPBACK, 7410) if value else None
    return Address.parse(value)


Endpoint = Annotated[Address, PlainValidator(Address.parse)]


class TransportSettings(Settings):
    """The addresses are where nodes that are started by hand listen."""

    kind: Literal["udp", "mqtt"] = "udp"
    packets: Literal["full", "compact"] = "full"
    estimator: Endpoint = Address(LOOPBACK, 7400)
    actuator: Endpoint = Address(LOOPBACK, 7420)
    channel: Annotated[Address | None, PlainValidator(_relay)] = None
    control_channel: Endpoint | None = None
    max_datagram: int = Field(default=1200, ge=64, le=limits.UDP_PAYLOAD)
    one_way: bool = False
    key_file: File | None = None
    key_env: str | None = None

    broker: Annotated[BrokerUrl, PlainValidator(_broker_url)] | None = None
    topic: Annotated[str, AfterValidator(check_topic)] = "farstate"
    qos: int = Field(default=0, ge=0, le=2)
    keepalive: int = Field(default=5, ge=1, le=3600)
    queue: int = Field(default=100, ge=1, le=100_000)
    client_id: str | None = Field(default=None, pattern=r"^[ -~]{1,200}$")
    username: str | None = None
    username_env: str | None = None
    password_file: File | None = None
    password_env: str | None = None
    ca_file: File | None = None
    client_cert_file: File | None = None
    client_key_file: File | None = None
    alpn: str | None = Field(default=None, pattern=r"^[!-~]{1,255}$")

    @model_validator(mode="before")
    @classmethod
    def _no_secrets(cls, table: Any) -> Any:
        for secret in ("key", "password"):
            if isinstance(table, dict) and secret in table:
                raise InputError(
                    f"a {secret} does not belong in the scenario; use {secret}_file or {secret}_env"
                )
        return table

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        given = self.model_fields_set
        for pair in (
            {"key_file", "key_env"},
            {"password_file", "password_env"},
            {"username", "username_env"},
        ):
            if pair <= given:
                raise InputError(f"{' and '.join(sorted(pair))} say the same thing; keep one")
        if given & {"password_file", "password_env"} and not given & {"username", "username_env"}:
            raise InputError("a password needs a username")
        if given & {"ca_file", "client_cert_file", "alpn"} and not (self.broker and self.broker.tls):
            raise InputError('alpn and certificates need TLS; write the broker as "mqtts://host:8883"')
        if self.client_key_file and not self.client_cert_file:
            raise InputError("client_key_file needs client_cert_file")
        return self

    @property
    def keyed(self) -> bool:
        return bool(self.key_file or self.key_env)

    def key(self) -> bytes | None:
        key = _secret("key", self.key_file, self.key_env)
        if key is not None and len(key.encode()) < _SHORTEST_KEY:
            raise InputError(
                f"transport: the key needs {_SHORTEST_KEY} characters or more; try `openssl rand -hex 32`"
            )
        return None if key is None else key.encode()

    def relay(self, place: int) -> Address | None:
        """The emulator cannot read packets, so each sender has a port: `channel`, and those above it."""
        if self.channel and self.channel.port + place >= 2**16:
            raise InputError(f"transport.channel: the emulator needs {place} more ports above this one")
        return self.channel and Address(self.channel.host, self.channel.port + place)

    def login(self, node: str = "", local: Address | None = None) -> Broker:
        """With the secrets read. A `local` broker, started for one run, needs none."""
        if local is not None:
            return Broker(local, self.qos, self.keepalive, self.queue, is_ours=True)
        if self.broker is None:
            raise InputError('transport.broker: missing; give one such as "mqtt://127.0.0.1:1883"')
        return Broker(
            self.broker.address,
            self.qos,
            self.keepalive,
            self.queue,
            self.username or _secret("username", None, self.username_env),
            _secret("password", self.password_file, self.password_env),
            self._tls() if self.broker.tls else None,
            self.broker.websocket_path,
            self.client_id and self.client_id.replace("{node}", node),
        )

    def _tls(self) -> "SSLContext":
        import ssl

        key = "ca_file"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            key = "client_cert_file"
            if self.client_cert_file:
                context.load_cert_chain(self.client_cert_file, self.client_key_file, password="")
        except OSError as error:
            raise InputError(f"transport.{key}: cannot load {getattr(self, key)}: {error.strerror}") from None
        context.set_alpn_protocols([self.alpn] if self.alpn else [])
        return context


def _secret(name: str, file: Path | None, variable: str | None) -> str | None:
    if file is not None:
        with located(f"transport.{name}_file"):
            return read_text(file, 2**20).strip()
    if variable is not None and not os.environ.get(variable, "").strip():
        # The name is not repeated, in case the secret itself was put there by mistake.
        raise InputError(f"transport.{name}_env: the environment variable that it names is not set")
    return None if variable is None else os.environ[variable].strip()
