"""Results as a self-contained HTML page, with tables and figures in files beside it."""
