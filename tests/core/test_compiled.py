from spikeloop.protocol.compiled import kernel, offline_kernel


@kernel
def multiply_add(a, b, c):
    return a * b + c


@offline_kernel
def caller_that_may_fuse(a, b, c):
    return multiply_add(a, b, c)


def test_a_kernel_rounds_the_same_whichever_caller_compiles_it_first():
    a, b, c = 0.1, 10.0, -1.0  # fused, this is 5.6e-17
    assert caller_that_may_fuse(a, b, c) == multiply_add(a, b, c) == a * b + c == 0
