"""Why a broker cannot be used, and what to do about it."""

from aiomqtt.exceptions import MqttConnectError

from runtime.transports.broker import Broker
from runtime.transports.mqtt_client import HungUp

_BAD_CLIENT_ID, _BAD_LOGIN = 133, (134, 135)  # paho gives MQTT 5's codes
_AGAIN = "make the certificates again as docs/network.md shows"
_REMEDIES = {  # by what OpenSSL says
    "key usage": f"Python 3.13 and later want keyUsage in the certificate of a CA; {_AGAIN}",
    "key identifier": f"Python 3.13 and later want key identifiers in certificates; {_AGAIN}",
    "not marked critical": f"Python 3.13 and later want a CA's basicConstraints to be critical; {_AGAIN}",
    "mismatch": "the broker's certificate must have the host in transport.broker as a subjectAltName",
    "self-signed": "give the certificate of the broker's CA as transport.ca_file",
    "local issuer": "give the certificate of the broker's CA as transport.ca_file",
    "not yet valid": "this host's clock may be wrong",
    "wrong version number": "this port does not speak TLS; check the scheme and the port in transport.broker",
    "websocket handshake": "check the scheme, the port and the path in transport.broker",
}


def cannot_connect(broker: Broker, error: BaseException) -> str:
    if isinstance(error, MqttConnectError) and error.rc in _BAD_LOGIN:
        check = "check the username and password, and any rule that it has for client_id"
        return f"the broker {broker.address} refuses the login: {error.rc}; {check}"
    cause = str(error) or "it does not answer"
    remedy = next((remedy for words, remedy in _REMEDIES.items() if words in cause.lower()), None)
    if isinstance(error, MqttConnectError) and error.rc == _BAD_CLIENT_ID:
        remedy = "set transport.client_id to one that it takes"
    elif isinstance(error, HungUp):
        remedy = "it may want TLS, WebSockets, a client certificate, or another transport.client_id"
    return f"cannot use the broker {broker.address}: {cause}" + (f"; {remedy}" if remedy else "")
