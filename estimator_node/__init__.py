"""The far side of the network: estimators, the tick loop, the controller and the sinks."""
