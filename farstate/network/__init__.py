"""Where the ends of each link are, and the sockets and devices that a live node opens."""
