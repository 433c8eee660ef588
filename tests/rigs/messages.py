"""Messages in the forms that widely used devices and network servers document."""


def things_stack(payload, received="2027-01-15T08:00:00.123456789Z", gateways=4):
    heard = [
        {
            "gateway_ids": {"gateway_id": f"roof-{number}"},
            "rssi": -90 - number,
            "location": {"latitude": 52.0 + number, "longitude": 4.0},
        }
        for number in range(gateways)
    ]
    uplink = {"f_cnt": 7, "decoded_payload": payload, "rx_metadata": heard, "received_at": received}
    return {"end_device_ids": {"device_id": "probe"}, "received_at": received, "uplink_message": uplink}


def chirpstack(payload, received="2027-01-15T08:00:00.123456+00:00", gateways=4):
    heard = [
        {"gatewayId": f"{number:016x}", "rssi": -90, "location": {"latitude": 52.0, "longitude": 4.0}}
        for number in range(gateways)
    ]
    return {"time": received, "deviceInfo": {"deviceName": "probe"}, "object": payload, "rxInfo": heard}
