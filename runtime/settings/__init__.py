"""Parts for describing a table of settings. `farstate.scenario` puts the tables together."""
