"""TensorFlow plumbing, argument checks and safe writes. It knows nothing of equations."""
