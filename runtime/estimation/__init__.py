"""What all estimators share: the delay buffer, its kernels, the calling convention and the result."""
