"""Off-line mathematics: gains, stability and predicted error."""
