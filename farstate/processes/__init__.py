"""The three nodes as child processes of one supervisor, and a broker for them."""
