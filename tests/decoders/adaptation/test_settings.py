"""The names of the methods, as a config, a flag or a request gives them."""

from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.decoders.adaptation.settings import method_name, parse_methods
from spikeloop.protocol.names import METHODS
from support.spoiling import or_refused


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(METHODS), min_size=1),
    st.sampled_from(["+", ",", " ", " + ", ", "]),
    st.sampled_from([str.lower, str.upper, str.title]),
)
def test_methods_in_any_order_and_case_run_once_each_in_their_own_order(names, mark, case):
    assert parse_methods(case(mark.join(names))) == tuple(sorted({*names}, key=METHODS.index))


@settings(max_examples=40)
@given(st.lists(st.sampled_from([*METHODS, "off", "auto", *"++, \n\0İx"]), max_size=5).map("".join))
def test_any_text_gives_a_name_that_means_the_same_or_a_refusal(text):
    with or_refused():
        methods = parse_methods(text)
        assert set(methods) <= set(METHODS) or methods == ("auto",)
        assert parse_methods(method_name(text)) == methods
