"""Reading scenario files. Each node defines its own sections with these parts."""
