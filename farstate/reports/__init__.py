"""Results for people: as text for the terminal, and as an HTML page with figures and tables."""
