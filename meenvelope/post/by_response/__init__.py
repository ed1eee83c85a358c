"""What follows a fit of each response by itself, where that differs from the joint model."""
