"""What magg needs of TensorFlow and of a GPU, whatever the model."""
