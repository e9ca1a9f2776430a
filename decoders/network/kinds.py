"""The kinds of layer. Model files hold these numbers, so a new kind takes a new one."""

PICK, SCALE, ADD, MULTIPLY, LINEAR, GRU, GRU_RESET_FIRST, LSTM = range(8)
LEAKY_RELU, CLIP, TANH, SIGMOID, ELU, ERF, GELU, GELU_TANH, SOFTPLUS, SQRT, LOG, EXP = range(8, 20)
RECIPROCAL, IS_POSITIVE, SUM, SOFTMAX, LAYER_NORM, RMS_NORM = range(20, 26)
RNN_TANH, RNN_RELU, RECALL, DELAY, ATTENTION, INTEGRATOR = range(26, 32)

GATES = {GRU: 3, GRU_RESET_FIRST: 3, LSTM: 4, RNN_TANH: 1, RNN_RELU: 1}
FUNCTIONS = range(LEAKY_RELU, IS_POSITIVE + 1)  # of each value alone
OF_VECTORS = range(SUM, RMS_NORM + 1)  # of each vector alone, with no weights
ELEMENTWISE = {SCALE, ADD, MULTIPLY, *FUNCTIONS}
