"""What every decoder runs in: the model file, input stage, program and output stage."""
