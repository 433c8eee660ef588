"""What `import farstate` offers. The commands make the same calls."""
