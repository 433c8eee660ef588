"""A rig's own equipment and programs, which speak plain numbers and know nothing of the wire format."""
