"""The plant's side of the network: where readings come from, what is sent, and the actuator."""
