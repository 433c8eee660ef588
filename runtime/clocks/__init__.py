"""Time. Instants are whole nanoseconds on a monotonic clock; settings are seconds."""
