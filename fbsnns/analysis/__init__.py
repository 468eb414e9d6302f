"""What is measured before training: scales, kinks, breaks, stiffness and Feller boundaries."""
