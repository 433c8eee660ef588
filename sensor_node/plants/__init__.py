"""What a simulated sensor watches: the model itself, or a plant of the user's own."""
