"""Ways to carry datagrams between processes."""
