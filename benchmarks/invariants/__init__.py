"""What must never change with the units, the origin, the order, or an unrelated plant."""
