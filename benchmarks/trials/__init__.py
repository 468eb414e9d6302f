"""What can be measured on a case. Each trial is a function that returns its figures."""
