"""What all estimators share: the delay buffer, the calling convention and the result."""
