"""The kinds of layer. Model files hold these numbers, so a new kind takes a new one."""

PICK, SCALE, ADD, MULTIPLY, LINEAR, GRU, GRU_RESET_FIRST, LSTM = range(8)
LEAKY_RELU, CLIP, TANH, SIGMOID, ELU, ERF, GELU, GELU_TANH, SOFTPLUS, SQRT, LOG, EXP = range(8, 20)

GATES = {GRU: 3, GRU_RESET_FIRST: 3, LSTM: 4}
FUNCTIONS = range(LEAKY_RELU, EXP + 1)  # of each value alone
