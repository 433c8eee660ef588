"""Drivers feed datagrams and time to cores."""
