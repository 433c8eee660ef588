"""What the nodes say to each other, and its bytes. docs/wire.md is the specification."""
