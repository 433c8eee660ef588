"""The database that carries estimates over a restart."""
