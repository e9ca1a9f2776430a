"""The maths: one fit function and one compiled step per decoder, and the model file."""
